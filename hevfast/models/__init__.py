"""A file for each model, with its results. Importing one registers it for saved fits and model files."""

# In the order in which messages list them.
from hevfast.models import _mnl, _hev, _nested, _cross_nested, _latent_class, _mixed  # noqa: F401, I001
