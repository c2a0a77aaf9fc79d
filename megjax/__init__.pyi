from . import interpret as interpret
from . import models as models
from . import stats as stats
from . import studies as studies
from .data.prepare import prepare as prepare
from .data.prepare import preview as preview
from .data.simulation import simulate as simulate
from .data.store import Store as Store
from .data.store import open_store as open_store
from .errors import MegjaxError as MegjaxError
from .errors import MegjaxWarning as MegjaxWarning
from .interpret.runs import importance as importance
from .report.page import write_report as write_report
from .studies.comparison import compare as compare
from .studies.results import Study as Study
from .studies.results import load_study as load_study
from .studies.runner import study as study
from .training.cluster import cache_compilations as cache_compilations
from .training.cluster import join_cluster as join_cluster
from .training.estimator import Classifier as Classifier
from .training.evaluation import evaluate as evaluate
from .training.exporting import export as export
from .training.finetuning import finetune as finetune
from .training.run import Run as Run
from .training.run import load_run as load_run
from .training.trainer import train as train

__version__: str
