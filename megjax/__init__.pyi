from .data.store import Store as Store
from .data.store import open_store as open_store
from .errors import MegjaxError as MegjaxError
from .errors import MegjaxWarning as MegjaxWarning

__version__: str
