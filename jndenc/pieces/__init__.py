"""Cut a title into pieces, read and encode them, run them as tasks, and join them."""
