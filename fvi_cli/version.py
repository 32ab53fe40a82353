"""This package's version, and those of the libraries that its results depend on."""

# It is part of every run folder's name. Raise it when results change, so that a sweep does not reuse older runs.
__version__ = "0.5.1"


def installed_version(library: str) -> str | None:
    from importlib.metadata import PackageNotFoundError, version

    try:
        return version(library)
    except PackageNotFoundError:
        return None
