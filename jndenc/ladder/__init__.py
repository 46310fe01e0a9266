"""The command `ladder`: from a title to rungs one JND apart, packaged for HLS and DASH."""
