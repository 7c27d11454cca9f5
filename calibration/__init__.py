"""Training a classifier on a person's calibration runs, and saying how good it is.

``commands``, ``stored``
    ``rtfmri calibrate``, which trains on stored runs, and ``rtfmri paradigm``.
``live``
    Trains inside the server, when a calibration run ends.
``paradigm``
    Makes the block design of a calibration run.

Both ways of training take the same steps:

``collecting``, ``labels``
    Collect each volume's features from the pipeline, and give the volume its class.
``training``
    Chooses the hyperparameters and makes the model, by ``fitting`` and ``cross_validation``.
``verdict``, ``report``
    Tell the operator the result, in a few lines and as a page of HTML.

In shapes, n counts volumes, v the voxels of the mask and k the classes.
"""
