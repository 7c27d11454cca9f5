"""What is computed from each volume. It knows no export folder, socket or clock.

`pipeline` is the entry point. For each volume it runs the stages `preprocess` and `feedback`, and
then each `analysis`: `decoding`, `plugins` and `glm`. `confounds` and `correlation` are arithmetic
that these share.

Before a scan, `device` chooses where to compute and `preflight` checks that masks and ROIs fit.
`registration` aligns the anatomy, apart from the pipeline.
"""
