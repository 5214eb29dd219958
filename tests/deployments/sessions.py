"""What the tests ask of a Spark session that lives in a process of its own."""

import os
import sys
import threading
import time
from contextlib import suppress

import pandas as pd
import psutil
from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession

from lossml_jobs.cli import main
from lossml_spark import Warehouse, get_spark
from lossml_spark.core.fan_out import fan_out
from lossml_spark.core.frames import MOST_MESSAGE_BYTES
from lossml_spark.core.session import FEW_DELTA_TASKS, SHORT_LIVED_JVM
from lossml_spark.sources.source import open_table

SMALL = FEW_DELTA_TASKS | {
    "spark.sql.shuffle.partitions": "2",
    "spark.driver.extraJavaOptions": SHORT_LIVED_JVM,
    "spark.databricks.delta.snapshotPartitions": "1",
    "spark.databricks.delta.writeChecksumFile.enabled": "false",
    "spark.sql.icu.caseMappings.enabled": "false",
    "spark.sql.maxPlanStringLength": "1000",
    "spark.sql.codegen.cache.maxEntries": "2000",
}
_MOST_SECONDS = 1800
_peak = [0]


def start(folder, environment, settings, delta_jars=False):
    os.chdir(folder)
    os.environ.update(environment)
    get_spark(delta_jars=delta_jars, settings={"spark.master": "local[2]"} | SMALL | settings)


def start_serverless(folder):
    from delta import configure_spark_with_delta_pip

    from deployments import serverless

    os.chdir(folder)
    os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")
    settings = SMALL | {
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.memory": "3g",
        "spark.ui.enabled": "false",
        "spark.log.level": "ERROR",
        "spark.python.sql.dataFrameDebugging.enabled": "false",
        "spark.sql.session.timeZone": "Etc/UTC",
        "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
        "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
    }
    builder = SparkSession.builder.remote("local[2]").config(map=settings)
    configure_spark_with_delta_pip(builder).getOrCreate().sql("CREATE SCHEMA pricing").collect()
    serverless.refuse()
    threading.Thread(target=_watch_workers, daemon=True).start()


def lossml(*arguments):
    """The command's exit status."""
    try:
        main([str(argument) for argument in arguments])
    except SystemExit as end:
        return end.code
    return 0


def rows_in(source):
    return open_table(source, "rows").frame.count()


def largest_worker():
    """In bytes, of the Python workers so far."""
    return _peak[0]


def lossml_losing_an_executor(*arguments):
    """The exit status, and how many tasks were lost with the executor that was killed."""
    tracker, lost, is_over = get_spark().sparkContext.statusTracker(), {}, threading.Event()

    def kill_one():
        # Python workers start once the job has cached rows and shuffle files to lose.
        while not is_over.wait(0.02):
            stages = list(filter(None, map(tracker.getStageInfo, tracker.getActiveStageIds())))
            busy = [own for own in _running("CoarseGrainedExecutorBackend") if own.children()]
            if busy and sum(stage.numActiveTasks for stage in stages) >= 2:
                busy[0].kill()
                lost.update(dict.fromkeys(stage.stageId for stage in stages))
                return

    (killer := threading.Thread(target=kill_one)).start()
    status = lossml(*arguments)
    is_over.set()
    killer.join()
    return status, sum(tracker.getStageInfo(stage).numFailedTasks for stage in lost)


def _running(word):
    """Of the processes that this one started."""
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if word in " ".join(child.cmdline()):
                yield child


def _watch_workers():
    for _ in range(5 * _MOST_SECONDS):
        for worker in _running("pyspark.daemon"):
            with suppress(psutil.Error):
                _peak[0] = max(_peak[0], worker.memory_info().rss)
        time.sleep(0.2)


def refusals():
    spark, found = get_spark(), []
    for attempt in (
        lambda: spark.conf.get("spark.task.cpus", "1"),
        spark.range(1).cache,
        lambda: spark.sql("CLEAR CACHE"),
    ):
        try:
            attempt()
        except AnalysisException as error:
            found.append(str(error)[1:].partition("]")[0])
    return found


def round_trip_of_the_largest_model():
    """To a table and back, and then to a worker, as scoring sends it."""
    text, store = "x" * MOST_MESSAGE_BYTES, Warehouse("pricing").store
    version = store.write("large_model", pd.DataFrame({"model": [text]}), "overwrite")
    (read,) = store.read("large_model", version).first()
    return fan_out(store.spark, [read], len) == [len(text)]
