"""Public objects made from the inner ones, for tests that look inside."""

import hevfast as hf
from hevfast.data._choice_data import Sample, sample_of
from hevfast.models._model import MODELS, specification_of


def with_parts(data, parts):
    return hf.ChoiceData(sample_of(data).with_parts(parts))


def read_like(layout, frame):
    return hf.ChoiceData(Sample.read_like(frame, layout))


def arguments_of(model):
    """What the constructor takes to build the same model."""
    arguments = specification_of(model).arguments()
    if (inner := arguments.get("model")) is not None:
        arguments["model"] = MODELS[inner.kind](**inner.arguments())
    return arguments


def fitted_data(fit):
    return hf.ChoiceData(fit._fit.data)
