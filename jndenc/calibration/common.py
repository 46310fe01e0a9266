"""The constants in `common.json`, which are tuned by hand and hold for every encoder."""

from dataclasses import dataclass

from jndenc.calibration import read_values


@dataclass(frozen=True)
class CapConstants:
    """`rc.cap`. Amounts of bits are shares of the VBV buffer.

    The reserve is large since a shot can cost twice its forecast, and if the buffer runs low,
    x265's own VBV ruins whole frames.
    """

    reserve: float  # The least fullness to plan for.
    reserve_after_key: float  # Key frames are what the reserve is for, and may leave only this.
    low_reserve: float  # A buffer under the reserve keeps this share of its fullness.
    final_fullness: float  # What to leave at the end of the forecast.
    refill: float  # At most this share of the rate goes into reaching that.
    largest_frame: float  # A larger one is made to fit alone, not by raising all the others.
    largest_draw: float  # The share of the present fullness that one frame may take.
    attack: float  # The share of the way up to the needed rise in QP that one frame goes.
    release: float  # The same downwards. It is slow, since each fall recodes the whole picture.
    intra_pace: float  # The same in either direction for a frame that is coded afresh anyway.
    intra_share: float  # A P frame with this share of intra blocks counts as an I frame.
    decay: dict[str, float]  # By frame type, the weight that each packet leaves to earlier ones.
    prior_frames: float  # The prior weight of the uncorrected model, in frames at the full rate.


@dataclass(frozen=True)
class BudgetConstants:
    """`rc.budget`."""

    margin: float  # The share of the bitrate to plan for. The encoders also end a little under it.
    attack: float  # The share of the way up to the needed floor that one frame goes.
    release: float  # The same downwards.
    advance_seconds: float  # The first key frame serves for long, so it may overspend by so much.
    payback_seconds: float  # The time constant with which that allowance ends.
    last_rise: float  # The further QP by which the video's last frames may pay off a debt.


@dataclass(frozen=True)
class OnePassConstants:
    """`rc.target_level` and `control.one_pass`. Aims are shares of the target."""

    aim: float  # For a shot's mean score.
    first_aim: float  # The same until the shot's first sample is back.
    spot_aim: float  # For its worst spot, which is predicted and sampled less surely.
    spot_bias: float  # By chance, the worst spot has this many times its predicted energy.
    future_seconds: float  # The time constant with which later frames count less.
    window_aim: float  # For any two seconds.
    most_payback: float  # The share by which an excess in them may lower the aim's energy.

    # Easy frames further on must not raise the level of hard ones before them, as in a dissolve.
    peak_aim: float  # For the hardest of the next frames.
    peak_window: float  # Those frames, as a share of `future_seconds`.
    easing_bias: float  # A picture that gets easier is predicted too low, by this power of that.

    # Shots with a high level, often of a screen, are cheap and keep their first frame's errors.
    unusual_rise: float  # The QP over the usual level from which a prediction is discounted.
    discount: float  # The share of the rest that is not followed until samples confirm it.
    most_rise: float  # The level never lies further above the usual one.

    opening_novelty: float  # A P frame with more novelty than this builds a new picture.
    opening_fall: float  # Its QP falls by this much, as does that of a P frame in a fade.

    fall_seconds: float  # The time constant of a falling level.
    rise_seconds: float  # The time constant of a rising level.
    fastest_rise: float  # In QP a second.
    settling_seconds: float  # With no lookahead, a new shot's level may fall at once for so long.
    refresh_seconds: float  # The time constant with which a finer level shows in a still picture.
    usual_copied: float  # The share of a frame that the next copies, where no P frame tells it.

    # The correction of the predicted energy by samples.
    doubt_left: float  # The share of the doubt about a shot's prediction that each sample leaves.
    shot_decay: float  # The weight that each sample leaves to the shot's earlier ones.
    video_decay: float  # The same for the video's.
    shot_prior: float  # The prior weight of the video's correction in a new shot, in samples.
    video_prior: float  # The prior weight of no correction in a new video, in samples.
    most_correction: float  # As a factor in energy; 16 is about 9 QP.
    most_vbv_correction: float  # The same where the VBV may be the cause, which no level undoes.
    slight_score: float  # Under this share of the target, a sample corrects little.
    alike_difficulty: float  # Pictures whose energies differ by this logarithm are hardly alike.

    # Which frames are scored. Gaps between samples are in lengths of a sample.
    short_gap: float
    long_gap: float
    early_samples: int  # So many at the start of a shot are close.
    alert_score: float  # So are those after a sample that scores over this share of the target.
    least_likeness: float  # So is one of a picture that is less like the last sample's than this.

    low_buffer: float  # Under this fullness, the encoder's VBV may be raising the QP.
    steering_fade: float  # Steering fades out over these QP above a ceiling's level.
    held_margin: float  # A frame counts as held by a ceiling that adds this much QP.


@dataclass(frozen=True)
class PieceConstants:
    """`rc.piece_level`. Errors and margins are in steps of x264's CRF."""

    # The deviations of a prediction's error. The first four are of what all of an encoder's pieces
    # share: an offset, and a tilt for each level. They are less if it was fitted to that encoder.
    fitted_offset: float
    fitted_tilt: float
    guessed_offset: float
    guessed_tilt: float
    picture_deviation: dict[str, float]  # Of what pieces that look alike share, by metric.
    noise_deviation: float  # Of the rest.
    look_distance: float  # Pieces that differ by this much share 37% of the picture's error.
    most_lessons: int  # Only so many of the latest pieces are learnt from.
    blank_steps: float  # Nothing is learnt from one that is so far under the target.
    outlier_deviations: float  # No error counts as more than so many deviations.
    peak_weight: float  # That of the predicted peak, against the predicted mean.
    energy_bias: float  # The true energy over the predicted one, in the median.
    spot_bias: float  # The same for the worst spot, which the network cannot place.

    tolerance_share: float  # A piece may go this share of the way from the target to a miss.
    neighbours: float  # Across a join, the next piece is taken to score this share of that.
    title_allowance: float  # The title so far may score this many times a JND target.
    waste: float  # A piece that is this far under its allowance may be encoded again.
    narrow_waste: float  # The same where its CRF is the whole title's, or under another metric.
    least_saving: float  # But only to save this share of its bits, and of a usual piece's.
    margin_deviations: float  # The first encode keeps so many deviations from a miss.
    widest_margin: float  # But no more than this.
    least_margin: float  # A further encode keeps this far from a miss.
    margin_share: float  # And also by this share of how far the nearest one was off.
    most_encodes: int  # Of one piece, unless a ceiling asks for more.
    ceiling_share: float  # A piece aims at this share of the bits that a ceiling allows.
    spent_share: float  # One that misses with this share of them is held by the ceiling.


@dataclass(frozen=True)
class DetectionConstants:
    """How `analysis` finds cuts, fades and flicker. Levels are on the 8-bit scale."""

    free_energy: float  # The block energy under which a difference costs next to nothing.
    cut_novelty: float  # The least novelty of a cut.
    cut_sample_novelty: float  # A frame whose sampled blocks have less is not examined for one.
    cut_spike: float  # A cut changes the picture this many times as much as the frame before did.
    blank_detail: float  # A frame with under this share of the last one's detail is blank.
    fade_share: float  # The least share of the prediction error that is brightness, in a fade.
    fade_levels: float  # The least change of mean and deviation for which weights are tried.
    fade_residual: float  # Weights must leave less than this share of a P frame's residual.
    drift_levels: float  # The least change over a few frames that may be a dissolve.
    drift_likeness: float  # The share of it that must go on in the same way.
    lasting_drift: float  # The same once a dissolve has begun, also of its greatest drift.
    flicker_levels: float  # The least change from frame to frame that is flicker.


_values = read_values("common")
CAP = CapConstants(**_values["cap"])
BUDGET = BudgetConstants(**_values["budget"])
ONE_PASS = OnePassConstants(**_values["one_pass"])
PIECES = PieceConstants(**_values["pieces"])
DETECTION = DetectionConstants(**_values["detection"])
