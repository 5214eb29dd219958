"""Find the Spark session, or start a quiet local one."""

import atexit
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property

from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from lossml_spark.core.class_archive import archive_option
from lossml_spark.core.errors import SetupError
from lossml_spark.core.findings import progress
from lossml_spark.core.machine import check_java, spark_home
from lossml_spark.core.secrets import remember_secrets
from lossml_spark.core.versions import code_digest

_OWN = "spark.lossml.ownSession"
_ZONE, _LOCAL_ZONE = "spark.sql.session.timeZone", "UTC"
_ARROW_BYTES = "spark.sql.execution.arrow.maxBytesPerBatch"
_SOCKETS, _LONGEST_SOCKET_FOLDER = "spark.python.unix.domain.socket", 60
_OWN_SESSION = {
    "spark.sql.execution.arrow.pyspark.enabled": "true",
    "spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS",
    _OWN: "true",
    _ARROW_BYTES: str(2**22),  # a worker starts on one block while Spark sends the next
    "spark.sql.icu.caseMappings.enabled": "false",  # its tables take seconds to make, in each JVM
    # Recording the caller of every column expression triples the time to build a plan.
    "spark.python.sql.dataFrameDebugging.enabled": "false",
}
_JAVA_OPTIONS = "spark.driver.extraJavaOptions"
# From the default sizes, a JVM stops for a full collection each time that it outgrows them.
_JVM_OPTIONS = "-XX:+UseParallelGC -XX:MetaspaceSize=256m"
_JVM_OPTIONS += " -XX:+UseTransparentHugePages" * (sys.platform == "linux")
# On small tables, the JVM's second compiler takes more time than it saves.
SHORT_LIVED_JVM = f"{_JVM_OPTIONS} -Xms1g -XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=512m"
SMALL_DATA = {
    _JAVA_OPTIONS: SHORT_LIVED_JVM,
    "spark.sql.shuffle.partitions": str(os.cpu_count() or 1),
    "spark.sql.adaptive.enabled": "false",  # planning again after each stage is most of the work
    "spark.sql.constraintPropagation.enabled": "false",
    "spark.sql.maxPlanStringLength": "1000",  # nobody reads the plans that Spark logs
}
_DELTA = {
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}

# Delta's defaults are for a cluster: VACUUM alone would list a table in thousands of tasks.
FEW_DELTA_TASKS = {
    "spark.databricks.delta.snapshotPartitions": "2",
    "spark.sql.sources.parallelPartitionDiscovery.parallelism": "8",
}
# With any of these, only the session itself can say what it is.
_OUTSIDE_SETTINGS = (
    "SPARK_REMOTE",
    "PYSPARK_GATEWAY_PORT",
    "PYSPARK_SUBMIT_ARGS",
    "SPARK_CONF_DIR",
    "DATABRICKS_RUNTIME_VERSION",
)
_TELLING_SETTINGS = (*_DELTA, _ZONE, "spark.master", "spark.remote", "spark.api", "spark.hadoop")


class Pending:
    """A plain local session that is not started until something needs it."""

    def __init__(self, settings: Mapping[str, str]) -> None:
        self._settings = settings

    @cached_property
    def spark(self) -> SparkSession:
        return get_spark(settings=self._settings)


Session = SparkSession | Pending


def started(session: Session) -> SparkSession:
    return session.spark if isinstance(session, Pending) else session


def find_session(*, delta_jars: bool, settings: Mapping[str, str], is_small: bool) -> Session:
    """As `get_spark`, but a session that would surely be plain and local is left pending.

    That one is tuned for a short life if the data `is_small`.
    """
    is_plain = not (
        delta_jars
        or SparkSession.getActiveSession()
        or any(name in os.environ for name in _OUTSIDE_SETTINGS)
        or (spark_home() / "conf" / "spark-defaults.conf").exists()
        or any(name.startswith(_TELLING_SETTINGS) for name in settings)
    )
    if not is_plain:
        return get_spark(delta_jars=delta_jars, settings=settings)
    return Pending({**SMALL_DATA, **settings} if is_small else settings)


def get_spark(
    *, delta_jars: bool = False, settings: Mapping[str, str] | None = None
) -> SparkSession:
    """The active session, untouched; or else a new one with these Spark `settings`.

    `delta_jars` fetches delta-spark from Maven for a new local session.
    """
    remember_secrets(settings or {})
    if active := SparkSession.getActiveSession():
        return active
    if "SPARK_REMOTE" in os.environ:
        return SparkSession.builder.getOrCreate()
    if "PYSPARK_GATEWAY_PORT" in os.environ:  # spark-submit has started the JVM
        if delta_jars:
            raise SetupError("Under spark-submit, give Delta with --packages, not --delta-jars.")
        spark = _builder(
            {**_OWN_SESSION, "spark.log.level": "WARN", **(settings or {})}
        ).getOrCreate()
        atexit.register(spark.stop)  # or the cluster takes its executors' exit for a crash
        return spark
    return _start_local(delta_jars, settings or {})


def setting(spark: SparkSession, name: str) -> str | None:
    """None if it is not set or may not be read: serverless refuses, even with a default."""
    try:
        return spark.conf.get(name, None)
    except PySparkException:
        return None


def time_zone(spark: Session) -> str:
    if isinstance(spark, Pending):
        return _LOCAL_ZONE
    return setting(spark, _ZONE) or spark.sql("SELECT current_timezone()").collect()[0][0]


def task_cpus(spark: SparkSession) -> int:
    return int(setting(spark, "spark.task.cpus") or 1)


def on_databricks() -> bool:
    return "DATABRICKS_RUNTIME_VERSION" in os.environ


def is_local(spark: SparkSession) -> bool:
    """Whether the driver is the only node, on a machine that outlasts the run."""
    master = setting(spark, "spark.master") or ""
    return re.fullmatch(r"local(\[.*\])?", master) is not None and not on_databricks()


def has_delta(spark: Session) -> bool:
    """Whether the session itself can read and write Delta."""
    if isinstance(spark, Pending):
        return False
    if on_databricks():
        return True
    try:
        return "DeltaSparkSessionExtension" in (spark.conf.get("spark.sql.extensions", "") or "")
    except PySparkException:  # only a managed runtime keeps this from its users, and it has Delta
        return True


def environment(spark: Session) -> str:
    """What a result depends on, besides its inputs and settings."""
    return f"code {code_digest()}, time zone {time_zone(spark)}"


@contextmanager
def sending_narrow_rows(spark: SparkSession) -> Iterator[None]:
    """Halve the time to send many small rows to Python, in a session that lossml started.

    Under any smaller limit Spark measures the Arrow batch after every row.
    """
    if setting(spark, _OWN) is None:
        yield
        return
    spark.conf.set(_ARROW_BYTES, str(2**31 - 1))
    try:
        yield
    finally:
        spark.conf.set(_ARROW_BYTES, _OWN_SESSION[_ARROW_BYTES])


def _builder(settings: Mapping[str, str]) -> SparkSession.Builder:
    return SparkSession.builder.appName("lossml").config(map=dict(settings))


def _start_local(delta_jars: bool, settings: Mapping[str, str]) -> SparkSession:
    check_java()
    progress("Starting Spark")
    os.environ["PYSPARK_PYTHON"] = sys.executable
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    local = {
        "spark.master": "local[*]",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.memory": "4g",
        # Workers reuse the memory of large arrays, rather than fault it in afresh for each.
        "spark.executorEnv.MALLOC_MMAP_THRESHOLD_": str(2**25),
        "spark.executorEnv.MALLOC_TRIM_THRESHOLD_": str(2**27),
        "spark.sql.shuffle.partitions": str(4 * (os.cpu_count() or 1)),
        _ZONE: _LOCAL_ZONE,
        "spark.hadoop.fs.s3.impl": "org.apache.hadoop.fs.s3a.S3AFileSystem",
        "spark.ui.enabled": "false",
        "spark.sql.ui.explainMode": "simple",
        # Let later queries reuse the code that Spark generated for earlier ones.
        "spark.sql.artifact.isolation.enabled": "false",
        "spark.sql.codegen.cache.maxEntries": "2000",
        "spark.ui.showConsoleProgress": "false",
    }
    if delta_jars:
        local |= _DELTA | FEW_DELTA_TASKS
    if sys.platform == "linux":
        local |= _unix_sockets()
    options = f"{archive_option()} {settings.get(_JAVA_OPTIONS, _JVM_OPTIONS)}".strip()
    builder = _builder({**_OWN_SESSION, **local, **settings, _JAVA_OPTIONS: options})
    if delta_jars:
        from delta import configure_spark_with_delta_pip

        others = settings.get("spark.jars.packages", "").split(",")
        builder = configure_spark_with_delta_pip(builder, list(filter(None, others)))
    with _output_to_log() as log:
        try:
            return builder.getOrCreate()
        except Exception as error:
            cause = " Maven may be out of reach: leave out --delta-jars." if delta_jars else ""
            raise SetupError(f"Spark did not start; its log is {log}.{cause}") from error


def _unix_sockets() -> dict[str, str]:
    """Over TCP, each Python task waits 40 ms for an acknowledgement. Spark 4.1 has these."""
    folder = tempfile.mkdtemp(prefix="lossml-")  # private, since the sockets ask for no secret
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    if len(os.fsencode(folder)) > _LONGEST_SOCKET_FOLDER:
        return {}
    return {f"{_SOCKETS}.enabled": "true", f"{_SOCKETS}.dir": folder}


@contextmanager
def _output_to_log() -> Iterator[str]:
    """Point stdout and stderr at a log file while the JVM starts: it keeps them for life."""
    sys.stdout.flush()
    sys.stderr.flush()
    with tempfile.NamedTemporaryFile(prefix="lossml-spark-", suffix=".log", delete=False) as log:
        saved = {stream: os.dup(stream) for stream in (1, 2)}
        try:
            for stream in saved:
                os.dup2(log.fileno(), stream)
            yield log.name
        finally:
            for stream, original in saved.items():
                os.dup2(original, stream)
                os.close(original)
