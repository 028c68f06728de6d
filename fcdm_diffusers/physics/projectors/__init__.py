"""The projectors, a module each, behind the interface of `base.py`."""
