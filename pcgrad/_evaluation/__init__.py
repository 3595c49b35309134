"""Call, count, seed and journal the user's function. The only layer that imports joblib or tqdm."""

from pcgrad._evaluation.batch import Batch
from pcgrad._evaluation.evaluator import Evaluator
from pcgrad._evaluation.faults import attach_partial_result
from pcgrad._evaluation.fingerprint import fingerprint
from pcgrad._evaluation.function import ANY_ERROR, DOMAIN_ERROR, UserFunction, function_settings
from pcgrad._evaluation.journal import Journal, seeded_journal
from pcgrad._evaluation.outputs import Outputs, without_missing
from pcgrad._evaluation.progress import Progress
from pcgrad._evaluation.streams import seed_sequence

__all__ = [
    "ANY_ERROR",
    "DOMAIN_ERROR",
    "Batch",
    "Evaluator",
    "Journal",
    "Outputs",
    "Progress",
    "UserFunction",
    "attach_partial_result",
    "fingerprint",
    "function_settings",
    "seed_sequence",
    "seeded_journal",
    "without_missing",
]
