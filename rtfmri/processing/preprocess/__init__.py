"""From a volume as received to realigned, masked and smoothed values.

`stage` is the entry point. It runs a `preprocessor`, which takes each volume through `artefacts`,
`motion`, `reslicing` and `smoothing`, and then measures its `quality`. `reference` and `mask` set a
run up. `quadrature` and `transforms` hold the filters and the matrices of motion estimation.
"""
