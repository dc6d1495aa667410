"""A prepared run, and the record of its circuits and samples."""
