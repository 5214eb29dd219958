"""Every job. Its section of the configuration and its command follow from its entry here."""

from lossml_jobs.claim_reserve import ClaimReserveJob
from lossml_jobs.exposure import ExposureJob
from lossml_jobs.job import Job
from lossml_jobs.premium import PremiumJob
from lossml_jobs.rating_plan import RatingPlanJob
from lossml_jobs.reserve_review import ReserveReviewJob
from lossml_jobs.risk_tree import RiskTreeJob
from lossml_jobs.score import ScoreJob
from lossml_jobs.severity import SeverityJob
from lossml_jobs.triangle_reserve import TriangleReserveJob
from lossml_jobs.ultimate import UltimateJob

# Each may use what earlier ones wrote.
JOBS: list[type[Job]] = [
    ExposureJob,
    ReserveReviewJob,
    UltimateJob,
    RiskTreeJob,
    SeverityJob,
    RatingPlanJob,
    PremiumJob,
    TriangleReserveJob,
    ClaimReserveJob,
    ScoreJob,
]
SECTIONS = [job.section for job in JOBS]
