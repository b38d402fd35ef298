"""The public functions' keyword arguments. `make reference` writes this from the declared settings."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, TypedDict

if TYPE_CHECKING:
    from .argument_types import Data, LabelNames, OneOrMore, Overrides, PathLike, Several


class RunKeywords(TypedDict, total=False):
    nifti: PathLike | None
    workers: int | None
    scheduler: str | None
    scheduler_file: PathLike | None
    worker_timeout: float | None
    overwrite: bool
    repair: bool
    quiet: bool
    dashboard: bool


class QsmKeywords(RunKeywords, total=False):
    series: OneOrMore[int]
    mag: OneOrMore[Data]
    phase: OneOrMore[Data]
    real: OneOrMore[Data]
    imag: OneOrMore[Data]
    echo_times: OneOrMore[float | str]
    field_strength: float | None
    phase_range: Several[float] | None
    axes: OneOrMore[Literal["echo", "frame", "coil", "echo+frame", "frame+echo", "echo+coil", "coil+echo"]]
    local_field: Data | None
    mask: Data | None
    reference: Data | OneOrMore[int | str] | None
    labels: Data | None
    names: LabelNames | None
    r2: Data | None
    method: Literal["masked-tv", "l2", "l2-weighted", "l1", "l1-weighted", "tkd"] | None
    lambda_: float | Literal["auto"]
    mu: float | Literal["auto"]
    edge_share: float
    tkd_threshold: float
    tolerance: float
    max_iterations: int
    pad: int | None
    unwrap: Literal["path", "laplacian"]
    background: Literal["vsharp", "sharp", "pdf"] | None
    radius: float | None
    drift: Literal["slices", "global", "none"]
    motion: Literal["rigid", "none"] | None
    flip_phase: bool | None
    b0_direction: Several[float] | None
    save: OneOrMore[Literal["local_field", "total_field", "swi", "swi_mip"]]
    mip_thickness: float | None
    separate: bool
    relaxometric_constant: float | None
    force: bool


class DsiKeywords(RunKeywords, total=False):
    series: OneOrMore[int]
    bval: Data | None
    bvec: Data | None
    mask: Data | None
    model: PathLike | None
    bmax: float | None
    drift: Literal["fit", "none"]
    noise: float | None
    odf_range: Several[float] | None
    odf_taper: float
    odf_clip: bool
    sh_order: int
    peaks: int
    peak_threshold: float
    peak_separation: float
    diffusion_time: float | str | None
    save: OneOrMore[Literal["signal", "pdf", "odf"]]
    method: Literal["wiener", "pca", "dictionary", "focuss", "wavelet-tv", "zero-fill"] | None
    denoise: bool
    components: int | None
    lambda_: float | None
    wavelet: Literal["haar", "cdf97"] | None
    wavelet_weight: float | None
    iterations: int | None
    cg_iterations: int | None
    acceleration: float | None
    seed: int


class T2Keywords(RunKeywords, total=False):
    series: OneOrMore[int]
    echo_spacing: float | str | None
    echo_times: OneOrMore[float | str]
    mask: Data | None
    flip_angle_map: Data | None
    slice_profile: Data | None
    echoes: Literal["all", "even"]
    flip_angle: float | Literal["auto"] | None
    refocus_width: float | None
    time_bandwidth: float | None
    pulse: Literal["plain", "optimised"] | None
    noise: Literal["rician", "gaussian"] | None
    coils: int | None
    keep_rim: bool
    t1: float | str
    t2_range: Several[float | str] | None
    n_t2: int
    myelin_window: Several[float | str]
    free_water_t2: float | str
    reg: Literal["lcurve", "chi2", "gcv", "none"]
    chi2_factor: float | None
    penalty: Literal["pools", "equal"] | None
    spatial: Literal["none", "l2", "l1", "hybrid"]
    spatial_weight: float | Literal["auto", "paper"] | None
    spatial_dims: int | None
    mu_scale: float | None
    tolerance: float | None
    max_iterations: int | None
    slab: int | None
    save: OneOrMore[Literal["fitted_decay", "t2"]]


class LipidKeywords(RunKeywords, total=False):
    series: OneOrMore[int]
    high_res: Data | None
    mask: Data | None
    lipid_mask: Data | None
    method: Literal["l2", "l1", "dual-density"]
    beta: float | Literal["auto"]
    beta_rule: Literal["naa", "lcurve", "discrepancy"] | None
    protect: Literal["metabolites", "water", "none"] | None
    centre_ppm: float | None


class TgvKeywords(RunKeywords, total=False):
    series: OneOrMore[int]
    bval: Data | None
    bvec: Data | None
    mask: Data | None
    body_coil: Data | None
    sensitivities: Data | None
    bmax: float | None
    drift: Literal["fit", "none"]
    odf_range: Several[float] | None
    odf_taper: float
    odf_clip: bool
    sh_order: int
    peaks: int
    peak_threshold: float
    peak_separation: float
    diffusion_time: float | str | None
    save: OneOrMore[Literal["signal", "pdf", "odf"]]
    method: Literal["tgv", "standard"]
    space: Literal["r", "q"]
    alpha: float | Literal["auto"]
    prior: Literal["5d", "image", "diffusion"]
    tolerance: float
    max_iterations: int
    counter: Literal[
        "contrast",
        "repetition",
        "set",
        "phase",
        "average",
        "segment",
        "user_0",
        "user_1",
        "user_2",
        "user_3",
        "user_4",
        "user_5",
        "user_6",
        "user_7",
    ]


class DsiTrainKeywords(RunKeywords, total=False):
    bval: Data | None
    bvec: Data | None
    mask: OneOrMore[Data]
    bmax: float | None
    drift: Literal["fit", "none"]
    noise: float | None
    method: Literal["wiener", "pca", "dictionary"]
    atoms: int
    sparsity: int
    iterations: int
    voxels: int
    seed: int


class ConvertKeywords(RunKeywords, total=False):
    series: OneOrMore[int]
    mag: OneOrMore[Data]
    phase: OneOrMore[Data]
    real: OneOrMore[Data]
    imag: OneOrMore[Data]
    echo_times: OneOrMore[float | str]
    field_strength: float | None
    phase_range: Several[float] | None
    axes: OneOrMore[Literal["echo", "frame", "coil", "echo+frame", "frame+echo", "echo+coil", "coil+echo"]]


class DsiSchemeKeywords(TypedDict, total=False):
    acceleration: float
    bmax: float
    radius: float
    b0_every: int
    seed: int


class TrackKeywords(TypedDict, total=False):
    seed_mask: Data | None
    seeds: int
    min_fa: float
    max_angle: float
    step: float
    min_length: float | None
    max_length: float | None
    overwrite: bool


class PipelineKeywords(TypedDict, total=False):
    workers: int | None
    scheduler: str | None
    scheduler_file: PathLike | None
    worker_timeout: float | None
    set: Overrides
    overwrite: bool
    repair: bool
    quiet: bool
    dashboard: bool


class BidsKeywords(TypedDict, total=False):
    participant_label: OneOrMore[str]
    session_label: OneOrMore[str]
    methods: OneOrMore[str]
    set: Overrides
    masks: PathLike | None
    which_masks: str | None
    labels: PathLike | None
    which_labels: str | None
    names: LabelNames | None
    workers: int | None
    scheduler: str | None
    scheduler_file: PathLike | None
    worker_timeout: float | None
    overwrite: bool
    repair: bool
    quiet: bool
    dashboard: bool


class RegionsKeywords(TypedDict, total=False):
    labels: Data | None
    which_labels: str | None
    names: LabelNames | None
    maps: OneOrMore[str]
    workers: int | None
    scheduler: str | None
    scheduler_file: PathLike | None
    worker_timeout: float | None
    overwrite: bool
    quiet: bool
    dashboard: bool


class ReportKeywords(TypedDict, total=False):
    workers: int | None
    scheduler: str | None
    scheduler_file: PathLike | None
    worker_timeout: float | None
    quiet: bool


class SimulateKeywords(TypedDict, total=False):
    voxel_size: OneOrMore[float]
    frames: int
    echo_times: OneOrMore[float | str]
    field_strength: float
    tilt: float
    snr: float
    fibres: bool
    seed: int
    subjects: int | None
    shape: Several[int] | None
    acceleration: float
    bmax: float
    shells: OneOrMore[float]
    subject: Literal["head", "lesions"]
    n_echoes: int
    echo_spacing: float | str
    matrix: int
    slices: int
    points: int
    single_density: bool
    lipid_strength: float
    water_strength: float
    scale: float
    coils: int
    line_step: int
    epi: bool
    phase_oversampling: float | None
