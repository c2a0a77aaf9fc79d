from . import interpret as interpret
from . import models as models
from . import stats as stats
from . import studies as studies
from .devices.cache import cache_compilations as cache_compilations
from .devices.cluster import join_cluster as join_cluster
from .errors import MegjaxError as MegjaxError
from .errors import MegjaxWarning as MegjaxWarning
from .estimators import Classifier as Classifier
from .ingest.prepare import prepare as prepare
from .ingest.prepare import preview as preview
from .ingest.simulation import simulate as simulate
from .interpret.permutation.of_runs import importance as importance
from .report.page import write_report as write_report
from .runs.evaluation import evaluate as evaluate
from .runs.exporting import export as export
from .runs.finetuning import finetune as finetune
from .runs.run import Run as Run
from .runs.run import load_run as load_run
from .runs.trainer import train as train
from .store.reader import Store as Store
from .store.reader import open_store as open_store
from .studies.comparison import compare as compare
from .studies.results import Study as Study
from .studies.results import load_study as load_study
from .studies.runner import study as study

__version__: str
