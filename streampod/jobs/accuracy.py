"""Whether the measured error of compression is small enough for the job."""

import math

from streampod.core.settings import TOLERANCE_SHARE, Settings
from streampod.core.wording import option
from streampod.errors import InputError
from streampod.jobs.remedies import start_again
from streampod.runtime.progress import Reporter
from streampod.solving.certificate import Certificate

# Shares of the root of the error that compression may take.
USUAL_SHARE = 0.135  # up to here, the rank is at most that of an exact POD for half the error
MOST_SHARE = 0.5


def finer_tolerance(certificate: Certificate, tolerance: float, settings: Settings) -> float | None:
    """The tolerance to compress with anew, if `tolerance` lost too much.

    That happens only when centring, where the pilots were unlike the rest of the series.
    """
    lost = math.sqrt(certificate.compression_error)
    aim = settings.store_tolerance * (USUAL_SHARE / TOLERANCE_SHARE if settings.tolerance is None else 1)
    may_help = settings.center and settings.adapt is None and 1e-14 < tolerance <= settings.store_tolerance
    return tolerance * max(1e-4, 0.7 * settings.store_tolerance / lost) if may_help and lost > aim else None


def require_certifiable(certificate: Certificate, settings: Settings, reporter: Reporter) -> None:
    lost = math.sqrt(certificate.compression_error)
    root = math.sqrt(settings.error) if settings.error else math.inf
    # A choice of modes, or of the paper's threshold alone, stands; the result then says that the error is not met.
    binding = settings.modes is None and (settings.error_given or settings.adapt is None)
    if math.isinf(lost) or (lost >= 0.99 * root and binding):
        remedy = f"A looser {option('error')} may do. {start_again()}"
        if settings.adapt:
            remedy = f"Use a smaller {option('adapt')} or a looser {option('error')}."
        raise InputError(
            f"Compression alone lost {lost**2:.3g} of the energy, so the error cannot be certified. {remedy}",
            remedies=["adapt"] if settings.adapt else [],
        )
    if USUAL_SHARE * root < lost < root:
        reporter.notice(
            f"Compression alone loses {lost**2:.2g} of the energy, and {option('error')} allows {root**2:.2g}. A finer "
            "store might meet that with fewer modes."
        )
