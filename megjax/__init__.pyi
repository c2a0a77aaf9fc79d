from . import interpret as interpret
from . import models as models
from . import stats as stats
from .data.prepare import prepare as prepare
from .data.prepare import preview as preview
from .data.simulation import simulate as simulate
from .data.store import Store as Store
from .data.store import open_store as open_store
from .errors import MegjaxError as MegjaxError
from .errors import MegjaxWarning as MegjaxWarning
from .interpret.runs import importance as importance
from .training.cluster import cache_compilations as cache_compilations
from .training.cluster import join_cluster as join_cluster
from .training.evaluation import evaluate as evaluate
from .training.run import Run as Run
from .training.run import load_run as load_run
from .training.trainer import train as train

__version__: str
