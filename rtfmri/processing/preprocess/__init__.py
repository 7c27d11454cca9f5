"""From a volume as received to realigned, masked and smoothed values.

`stage` is the entry point. It runs a `preprocessor`, which takes each volume through `artefacts`,
`motion`, `reslicing` and `smoothing`, and then measures its `quality`. `reference` and `mask` set a
run up, `head_search` finds the head of a given reference or model, `first_volumes` judges the run's
own reference, `alternation` notices contrasts that take turns, and `brain_size` tells which
settings do not suit the head. `quadrature` and `transforms` hold the filters and the matrices of
motion estimation.
"""
