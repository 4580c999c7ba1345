"""The classes of an ordinal response. Its thresholds cannot be added later, and a sorted file shows
its last class last, so `fit` reads the data once for them."""

from typing import Any

from ..backend.packing import pack
from ..backend.trees import replace
from ..engine.hosting import hosted
from ..engine.state import Fit, State
from ..equations.ratings import MOST_CLASSES, ordinal
from ..formulas.model import with_codebook
from ..formulas.parts import read_slabs
from ..formulas.sources import read_frame
from ..formulas.spool import Spool

Classes = tuple[Any, ...]


def lacks_classes(state: State) -> bool:
    return state._model.layout.equation.lacks_classes


def join_classes(first: Classes, second: Classes) -> Classes:
    """Returns the classes of two sets of rows. Only numbers can be sorted among one another."""
    both = {*first, *second}
    if len(both) in (len(first), len(second)) or any(isinstance(own, str) for own in both):
        return max(first, second, key=len)
    return tuple(sorted(both)[: MOST_CLASSES + 1])


@hosted
def classes_in(state: State, data: Any, spool: Spool | None = None) -> Classes:
    """Returns the classes of the data's usable rows, and copies their columns to any spool."""
    encoder, equation = state._model.encoder, state._model.layout.equation
    found: Classes = ()
    with encoder.locate_mistakes():
        for slab in read_slabs(data, encoder.wanted):
            columns = read_frame(slab, encoder.wanted)
            found = join_classes(found, encoder.read(columns, equation).notes.classes)
            if spool:
                spool.add(columns)
            if spool and spool.dropped:
                raise ValueError(
                    f"The data cannot be read twice, and no copy could be kept: {spool.dropped}. "
                    "Give the classes to equations.ordinal, lowest first."
                )
    return found


def with_classes(state: State, classes: Classes) -> State:
    """Returns an empty state with an equation for these classes, if there are any."""
    if not classes:
        return state
    layout = replace(state._model.layout, equation=ordinal(classes))
    model = with_codebook(replace(state._model, layout=layout), None)
    return model.close(pack(Fit.none(model.layout)))
