"""A blind test in the browser, and what several viewers' answers come to."""
