"""Registration: from the MNI template, through a person's T1 image, to their EPI.

It takes and gives arrays. There are two ways in:

``head.study_head``
    Normalises and segments a T1 image. This is the slow part, and can be done before the scan.
``alignment.align``
    Registers an EPI to that head, or to the template if there is none, and judges the result.

The steps are ``linear`` and ``nonlinear`` registration and ``segmentation``. They rest on
``similarity`` (how well two images match), ``warp`` (non-linear transforms), ``sampling``
(interpolation and smoothing) and ``template``.
"""
