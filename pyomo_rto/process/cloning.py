"""Take a copy of a user's model, or say why it is not a model that can be used."""

from __future__ import annotations

import copyreg
import logging
import re
from typing import Any

from pyomo_rto.errors import ModelError, listed
from pyomo_rto.solvers.watch import is_concrete

logger = logging.getLogger(__name__)

_UNCOPYABLE = re.compile(r"Unable to clone.*?'(.*)' contains an uncopyable field '(.*?)'", re.S)
_VIEWS: tuple[type, ...] = (type({}.keys()), type({}.values()), type({}.items()))


def require_whole_model(model: Any) -> None:
    """Raise unless something is a ConcreteModel, and name what it is instead."""
    if any(kind.__module__.startswith("pyomo.core.kernel") for kind in type(model).__mro__):
        raise ModelError(
            "This model is made with pyomo.kernel, which is not supported. Write it as a "
            "ConcreteModel of pyomo.environ."
        )
    if not is_concrete(model):
        advice = f", not {type(model).__name__}"
        if hasattr(model, "create_instance"):
            advice = ". For an AbstractModel, call create_instance()"
        raise ModelError(f"Process takes a ConcreteModel{advice}.")
    if model.parent_block() is not None:
        raise ModelError(f"'{model.name}' is a block of a model. Pass the whole model.")


def clone(model: Any, memo: dict[Any, Any]) -> Any:
    """Clone a model, without Pyomo's errors about what Python cannot copy.

    A set that is given as ``table.keys()``, as in WaterTAP, becomes a list, where Pyomo would leave
    it broken. Other such objects, like a database that hangs on a block, are left out. They served
    to build the equations, which are all that is needed from here on.
    """
    dropped = []

    def intercept(record: logging.LogRecord) -> bool:
        if match := _UNCOPYABLE.match(record.getMessage()):
            dropped.append(f"{match[1]}.{match[2]}")
        return not match

    pyomo_logger = logging.getLogger("pyomo.core")
    pyomo_logger.addFilter(intercept)
    added = [view for view in _VIEWS if view not in copyreg.dispatch_table]
    copyreg.dispatch_table.update(dict.fromkeys(added, lambda view: (list, (list(view),))))
    try:
        copy = model.clone(memo)
    finally:
        pyomo_logger.removeFilter(intercept)
        for view in added:
            copyreg.dispatch_table.pop(view, None)
    if dropped:
        logger.info(
            "The copy of the model is without %s, which Python cannot copy. Its variables and "
            "equations are all there.",
            listed(map(repr, dict.fromkeys(dropped))),
        )
    return copy
