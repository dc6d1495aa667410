"""The version. It is not read from metadata, since Serverless runs an uninstalled copy."""

__version__ = "1.0.0"
