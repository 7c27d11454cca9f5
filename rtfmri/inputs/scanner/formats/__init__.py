"""The file formats that scanners write, and the readers that turn them into RAS+ images.

To add a format:

1. Write a module here with a subclass of `base.FileFormat`. Its `recognises` tells the format from
   a file's first bytes, and its `scan` reads the header and returns what images the file holds.
   `parrec.ParRecFormat` and `nifti.NiftiFormat` are examples.
2. List that class in `FORMATS`, at the top of `rtfmri.inputs.scanner.reader`.

The server, ``replay`` and ``doctor`` then all read it. If its voxels lie in a second file, give the
two suffixes in `pairs` too. Another kind of DICOM is not a new format, but one more case in
`dicom_format.DicomFormat.scan`.

============================== ====================================================================
`base`                         What a format must do, and the checks that all of them make
`nifti`, `sidecar`             NIfTI and Analyze, and their BIDS sidecars
`parrec`                       Philips PAR/REC
`dicom_format`                 DICOM: chooses one of the next three
`mosaic`                       A volume tiled in one picture
`enhanced`                     A volume or a run as the frames of one file
`classic`                      A file for each slice
`dicom`, `jpeg`                The fields and pixels of any DICOM file
`siemens`, `ge`, `philips`     Each vendor's private DICOM fields
`ge_numbering`, `counters`     Which volume and echo a file holds, where no field says so
`geometry`, `series_info`      Where and when slices were taken, and what kind of scan they are
`pairs`                        Header files and their data files
============================== ====================================================================
"""

# Import nothing here: the JPEG decoder's process loads this package, and must start quickly.
