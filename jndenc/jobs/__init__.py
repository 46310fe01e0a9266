"""One module per job: the typed functions behind the commands."""
