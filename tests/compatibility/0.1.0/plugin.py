from rtfmri import PluginRun, PluginVolume


class Peak:
    def __init__(self, roi):
        self.roi = roi

    def start(self, run: PluginRun):
        assert run.reference.shape == run.mask.shape
        self.inside, self.about = (
            run.rois[self.roi] > 0,
            [run.tr_s, len(run.events), run.affine[3, 3]],
        )

    def step(self, volume: PluginVolume):
        return {
            "peak": volume.smoothed[self.inside].max(),
            "mean": volume.realigned[self.inside].mean(),
            "seen": [volume.index, volume.condition, len(volume.motion)],
        }

    def end(self):
        return {"about": self.about}
