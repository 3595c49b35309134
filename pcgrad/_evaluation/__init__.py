"""Call, count and seed the user's function. The only layer that imports joblib or tqdm."""

from pcgrad._evaluation.evaluator import Evaluator
from pcgrad._evaluation.function import UserFunction
from pcgrad._evaluation.progress import Progress

__all__ = ["Evaluator", "Progress", "UserFunction"]
