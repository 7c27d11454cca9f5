"""The settings of input, preprocessing, GLM, classifier, output and computing."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from rtfmri.core.image import LONGEST_TR_S
from rtfmri.core.limits import MAX_VOLUMES
from rtfmri.core.messages import DEFAULT_PORT
from rtfmri.inputs.study.schema.section import EventsSetting, PathSetting, Section


class ScannerSettings(Section):
    """Where the volumes come from."""

    watch: PathSetting = Field(
        default=None, examples=["export"], description="The folder that the scanner writes to."
    )
    poll: bool = Field(
        default=False,
        description="Do without the system's file events, and only look at the folder.",
    )
    nifti_order: Literal["name", "arrival"] = Field(
        default="name",
        description="Number NIfTI volumes by a counter in their 'name', or by 'arrival'.",
    )
    tr_s: float | None = Field(
        default=None,
        gt=0,
        le=LONGEST_TR_S,
        examples=[2.0],
        description="The TR in seconds, if the headers lack it or have it wrong.",
    )
    skip: int = Field(
        default=0, ge=0, description="Volumes at the start to record but not analyse."
    )
    volumes: int | None = Field(
        default=None,
        gt=0,
        le=MAX_VOLUMES,
        examples=[200],
        description="Volumes in a run, skipped ones included. The run ends with the last of them.",
    )
    end_after_s: float | None = Field(
        default=None,
        gt=0,
        examples=[15.0],
        description="Seconds of silence that end a run. "
        "By default 15, or 60 if 'volumes' is set, and at least 5 TRs.",
    )

    @model_validator(mode="after")
    def _leaves_volumes(self) -> Self:
        if self.volumes is not None and self.skip >= self.volumes:
            raise ValueError(f"skip ({self.skip}) must be less than volumes ({self.volumes})")
        return self


class SeriesSettings(Section):
    """Which series are runs. 'rtfmri doctor FOLDER' shows what these settings make of yours."""

    numbers: list[int] = Field(
        default=[],
        examples=[[5, 7]],
        description="Only the series with these numbers on the console, of whatever kind.",
    )
    description: str | None = Field(
        default=None,
        examples=["task*bold"],
        description="Only series with this in their description. Case is ignored; '*' is any text.",
    )
    kind: Literal["functional", "any"] = Field(
        default="functional",
        description="'functional' leaves out localizers, anatomy, field maps, diffusion and "
        "single-band references; 'any' does not.",
    )
    part: Literal["magnitude", "phase", "real", "imaginary"] = Field(
        default="magnitude", description="'magnitude', 'phase', 'real' or 'imaginary' images."
    )
    echo: int = Field(default=1, ge=1, description="Which echo of a multi-echo scan.")
    corrected: bool = Field(
        default=False,
        description="Take the scanner's motion-corrected copy (MoCoSeries), not the original.",
    )


class OutputSettings(Section):
    """Where runs are recorded."""

    folder: PathSetting = Field(
        default=None,
        examples=["recordings"],
        description="Each run gets a new folder inside this one.",
    )
    label: str | None = Field(
        default=None,
        pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,59}$",
        examples=["sub-01_task-motor"],
        description="The start of every run's name: letters, digits, '-' and '_'.",
    )


class PreprocessSettings(Section):
    """Realignment, mask and smoothing."""

    motion: Literal["rigid", "affine"] = Field(
        default="rigid",
        description="Motion correction with 6 parameters ('rigid') or 12 ('affine').",
    )
    reference: PathSetting = Field(
        default=None,
        examples=["reference.nii.gz"],
        description="An EPI volume to realign to. By default the first analysed volume.",
    )
    same_head: bool = Field(
        default=True,
        description="Analyse only runs that show the reference's own head. False for a template.",
    )
    recover_start: bool = Field(
        default=True,
        description="Recover from a bad start: keep looking for the head of a reference or model, "
        "replace a first volume that motion has spoilt, and leave out alternating contrasts.",
    )
    mask: PathSetting = Field(
        default=None,
        examples=["mask.nii.gz"],
        description="The voxels to analyse, on any grid. By default the brain in the reference.",
    )
    mask_threshold: float | None = Field(
        default=None,
        ge=0,
        examples=[0.5],
        description="Take the mask's voxels above this. By default 0, with a warning unless "
        "the mask is binary.",
    )
    mask_space: Literal["scan"] | None = Field(
        default=None,
        examples=["scan"],
        description="'scan' says that a mask which looks like one of MNI space is not.",
    )
    smooth_fwhm_mm: float = Field(
        default=6.0, ge=0, le=50, description="Gaussian smoothing in millimetres; 0 for none."
    )
    fd_alert_mm: float = Field(
        default=0.5, gt=0, description="Framewise displacement above which an alert is raised."
    )
    fd_radius_mm: float = Field(
        default=50.0,
        gt=0,
        le=1000,
        description="The radius at which framewise displacement counts rotations: 50 for an adult.",
    )
    fd_centre: Literal["auto", "origin", "brain"] = Field(
        default="auto",
        description="Where it counts translations: at the world's 'origin', or at the centre of "
        "the 'brain'. 'auto' takes the origin, unless that is far from the brain.",
    )


class GlmSettings(Section):
    """The incremental GLM. It runs when there are events."""

    events: EventsSetting = Field(
        default=None,
        examples=["events.tsv"],
        description="A BIDS table, a BrainVoyager or OpenNFT protocol, or FSL's three-column "
        "files: a list, a folder or a pattern.",
    )
    events_column: str | None = Field(
        default=None,
        examples=["stim_type"],
        description="The column of conditions in every events table. By default trial_type.",
    )
    events_after_skip: bool | None = Field(
        default=None,
        examples=[False],
        description="Whether events count from the end of the skipped volumes. "
        "By default tables do not, and other programs' protocols do.",
    )
    contrasts: dict[str, str] = Field(
        default={},
        examples=[{"hands": "left - right", "either": "left; right"}],
        description="Contrasts by name; rows joined by ';' make an F contrast. "
        "By default each condition against baseline.",
    )
    hrf: Literal["spm", "glover"] = Field(
        default="spm", description="The response: 'spm' or 'glover'."
    )
    derivative: bool = Field(default=False, description="Add each condition's time derivative.")
    drift_order: int = Field(
        default=3, ge=0, le=5, description="The order of the polynomial drift."
    )
    high_pass_s: float | None = Field(
        default=None,
        ge=10,
        examples=[128.0],
        description="Model drift by cosines down to this period instead. Needs scanner.volumes.",
    )
    motion_regressors: bool = Field(default=False, description="Add the six motion parameters.")
    slice_timing: bool = Field(
        default=True, description="Sample the design when each slice was taken, not at mid-volume."
    )
    autocorrelation: Literal["pooled", "paper"] = Field(
        default="pooled",
        description="'pooled' gives valid z-scores; 'paper' is Roche's estimator, too liberal.",
    )
    window_volumes: int | None = Field(
        default=None,
        ge=10,
        le=1000,
        examples=[60],
        description="Also make maps from only this many of the latest volumes.",
    )
    window_method: Literal["glm", "robust"] = Field(
        default="glm",
        description="The window's maps come from the 'glm', or from a 'robust' correlation that "
        "disregards bursts of noise.",
    )
    threshold_z: float = Field(
        default=3.09, description="The z above which voxels count as active."
    )

    @model_validator(mode="after")
    def _robust_has_a_window(self) -> Self:
        if self.window_method == "robust" and not 20 <= (self.window_volumes or 0) <= 200:
            raise ValueError("window_method 'robust' needs window_volumes from 20 to 200")
        return self


class InferenceSettings(Section):
    """The permutation test of 'rtfmri analyze'."""

    method: Literal["glm", "cca", "nonlocal-cca", "bilateral", "robust"] = Field(
        default="glm",
        description="The detector: 'glm', 'cca', 'nonlocal-cca', 'bilateral' or 'robust'.",
    )
    permutations: int = Field(
        default=1000,
        ge=1,
        le=10**7,
        description="With N of them, the smallest p is 1 / (N + 1).",
    )
    seed: int = Field(default=0, ge=0, lt=2**63, description="Chooses the permutations.")
    ar_order: int = Field(
        default=4, ge=0, le=16, description="The order of each voxel's autoregressive noise model."
    )
    alpha: float = Field(
        default=0.05,
        gt=0,
        le=0.5,
        description="The corrected p up to which the report and table count a result.",
    )
    cluster_p: float = Field(
        default=0.001,
        ge=1e-4,
        le=0.05,
        description="The uncorrected p below which voxels join into clusters.",
    )
    in_plane: bool = Field(
        default=False, description="Filter within each slice only. 'cca' then adapts its direction."
    )


class ClassifierSettings(Section):
    """The live classifier. It runs when there is a model."""

    model: PathSetting = Field(
        default=None,
        examples=["model.npz"],
        description="A model from 'rtfmri calibrate'. Volumes are realigned to its reference.",
    )
    hold: bool = Field(
        default=True,
        description="Hold classifications under large head motion, and train without such volumes.",
    )
    hold_fd_mm: float = Field(
        default=1.0, gt=0, description="The framewise displacement above which motion is large."
    )


class CalibrationSettings(Section):
    """Training a classifier: by 'rtfmri calibrate', or in the server when a run ends."""

    runs: list[Annotated[int, Field(ge=1)]] = Field(
        default=[],
        examples=[[1]],
        description="The calibration runs, counted from the start of the server. "
        "Later runs use the model that they give.",
    )
    events: EventsSetting = Field(
        default=None,
        examples=["calibration.tsv"],
        description="A calibration run's events; see 'rtfmri paradigm'. By default glm.events.",
    )
    volumes: int | None = Field(
        default=None,
        gt=0,
        le=MAX_VOLUMES,
        examples=[250],
        description="Volumes in a calibration run. By default scanner.volumes.",
    )
    kind: Literal["softmax", "hidden", "svm"] = Field(
        default="softmax",
        description="A 'softmax' network, one with a 'hidden' layer, or a linear 'svm'.",
    )
    lag_s: float = Field(
        default=5.0,
        ge=0,
        le=30,
        description="The BOLD lag: a volume's class is the condition this many seconds before it. "
        "The report's means of feedback allow for it too.",
    )
    smooth_fwhm_mm: float = Field(
        default=4.0, ge=0, le=50, description="The classifier's own smoothing, in millimetres."
    )


class NetworkSettings(Section):
    """Where messages are published."""

    port: int = Field(
        default=DEFAULT_PORT,
        ge=1,
        le=65533,
        description="Messages go here, requests to the next port, and the dashboard to the third.",
    )
    bind: str = Field(default="127.0.0.1", description="The IPv4 address to listen on.")
    keys: PathSetting = Field(
        default=None,
        examples=["keys"],
        description="A folder from 'rtfmri keys'. Everything is then encrypted, and only clients "
        "with one of its keys can connect.",
    )
    allow_unencrypted: bool = Field(
        default=False,
        description="Listen beyond loopback without 'keys': anyone there can then connect.",
    )


class DashboardSettings(Section):
    """The operator's and the audience's web pages."""

    enabled: bool = Field(default=True, description="Serve them, on network.port + 2.")
    bind: str = Field(
        default="127.0.0.1",
        description="The IPv4 address to listen on. Beyond loopback, the pages need a token.",
    )


class AnatomySettings(Section):
    """This person's anatomy."""

    t1: PathSetting = Field(
        default=None,
        examples=["T1w.nii.gz"],
        description="A T1 image from any day, as a file or a folder of DICOM files. "
        "It is aligned to the scan.",
    )
    fit: Literal["rigid", "affine"] = Field(
        default="rigid",
        description="How it is fitted to the EPI. 'affine' also takes up an even stretch.",
    )


class ComputeSettings(Section):
    """Where the numbers are computed."""

    device: Literal["auto", "cpu", "cuda"] = Field(
        default="auto",
        description="'auto' takes an NVIDIA GPU that passes a check at start-up, and else the CPU.",
    )
    threads: int | None = Field(
        default=None,
        ge=1,
        le=64,
        description="CPU threads for large volumes. By default half the cores, and at most 4.",
        examples=[2],
    )
