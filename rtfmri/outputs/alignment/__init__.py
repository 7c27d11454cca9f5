"""The outputs of an alignment, which registers a T1 image and MNI space to the EPI reference.

`files` names them and `saving` writes them. `page` is the HTML page on which to check the result,
and `messages` is what clients are told.
"""
