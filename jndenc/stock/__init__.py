"""List all that a file holds, so that an output can be held against its source.

A reader gives each part of a file one of three fates. It passes over a part that it knows to mean
nothing once the picture is encoded anew, such as an index. It lists a part that it knows by the
values in it, which another format may hold in another form. Any other part it lists by its bytes,
so that what jndenc does not recognise counts as lost unless it was copied.
"""
