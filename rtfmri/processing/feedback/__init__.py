"""From realigned volumes to feedback signals. docs/feedback.md gives the formulas.

`stage` is the entry point. `roi_placement` puts the ROIs on a run's grid, `roi_signals` takes their
means from each volume, `denoising` cleans those, and `signals` makes values and levels of them.
`localizer` makes ROIs from a run's maps, and `sham` shows another run's results.

Adding a kind of signal
-----------------------
For one lab's own measure, a plug-in needs no change here: see docs/plugins.md. A new kind that is
computed from ROIs takes these steps.

1. Declare it in rtfmri/inputs/study/schema/feedback.py. Add its name to `Kind` and to the
   description of `SignalSettings.kind`. Give it an entry in `_DEFAULT_RANGES`, in `_UNITS` if it
   has a unit, and in `_ROI_COUNTS` unless it takes two or more ROIs.
2. In the same file, say what it needs. If that is a baseline block, add it to `NEED_BASELINE`, so
   that events with none are refused. If it is several volumes, extend `SignalSettings.window` and
   `fewest_volumes`. A setting of its own is a field of `SignalSettings`, listed in
   `_KIND_OF_SETTING`.
3. Compute it in a branch of `RoiFormula.__call__` in signals.py, from the (volumes, ROIs) denoised
   values of the window or block. Return a `Measurement`, or None while there is no value yet.
4. Describe it for the report's methods paragraph, in `_SIGNAL_PHRASES` in
   rtfmri/outputs/report/methods.py.
5. Add its row to the table of kinds in docs/feedback.md, and run ``python docs/make_settings.py``.
6. In tests/processing/feedback/test_formulas.py, add it to `SIGNALS` and compare it with a plain
   version of its formula. A test there fails if step 4 or the row of step 5 is missing.

Timing, holding, scaling, sham, recording, the dashboard and the bridges need no change.
"""
