"""The methods by name. A new method needs its file and a line here."""

from medreg.arguments import check_choice
from medreg.errors import MedregError
from medreg.inference.adaptive import AdaptiveHulC
from medreg.inference.auto import Auto
from medreg.inference.bootstrap import Bootstrap
from medreg.inference.ghulc import GHulC
from medreg.inference.hulc import HulC
from medreg.inference.method import Method
from medreg.inference.pooled import PooledGHulC
from medreg.inference.rank_inversion import RankInversion
from medreg.inference.sandwich import Sandwich
from medreg.inference.unimodal import UnimodalHulC

METHODS: dict[str, Method] = {
    "auto": Auto(),
    "ghulc": GHulC(),
    "pooled": PooledGHulC(),
    "hulc": HulC(),
    "adaptive": AdaptiveHulC(),
    "unimodal": UnimodalHulC(),
    "bootstrap": Bootstrap(),
    "iid": Sandwich("iid"),
    "nid": Sandwich("nid"),
    "kernel": Sandwich("kernel"),
    "rank": RankInversion(),
}

# Names that users bring from R and statsmodels.
_SOLVER = "picks a solver in R. medreg's solver is always exact, so leave it out"
_FOREIGN = {
    **dict.fromkeys(["br", "fn", "fnb", "pfn", "sfn"], _SOLVER),
    "boot": "is spelled 'bootstrap' here",
    "ker": "is spelled 'kernel' here",
    "robust": "is statsmodels' name for a kernel sandwich: use 'kernel'",
}


def resolve_method(method: object) -> Method:
    """The settings that a `method=` argument stands for."""
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method):
        raise MedregError(
            f"method needs an instance, not the class: write {method.__name__}()."
        )
    if isinstance(method, str) and method in _FOREIGN:
        raise MedregError(f"method={method!r} {_FOREIGN[method]}.")
    return METHODS[check_choice(method, "method", METHODS)]
