"""The pointwise statistics of the accessor."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal

import xarray as xr

from ngdiag._accessor.base import AccessorBase, Data
from ngdiag._kernels.maxent.solver import DEFAULT_SUPPORT
from ngdiag._statistics.apply import with_input_names
from ngdiag._statistics.best_fit import DEFAULT_MIN_MARGIN
from ngdiag._statistics.definition import FieldValue
from ngdiag._statistics.registry import diagnose, diagnose_alone, look_up


class StatisticsMethods(AccessorBase[Data]):
    def k2(self, dim: Hashable | None = None) -> Data:
        """D'Agostino's K² = f3² + f4² over the members (Legrand et al., 2016, eq. 4).

        f3 and f4 are the normal scores of the sample skewness and kurtosis. K² averages 2 for
        Gaussian members and exceeds about 6.3 at one point in twenty. It needs 8 members.

        Parameters
        ----------
        dim
            The member dimension. Detected if omitted.

        Returns
        -------
        The input's type and names, without the member dimension. A point is NaN if it is
        constant, has an infinity or has under 8 values; the statistic `status` says which.
        """
        return with_input_names(self.diagnose("k2", dim), self._data)

    def skew_kurt(self, dim: Hashable | None = None) -> xr.Dataset:
        """The skewness m3 / m2^1.5 and excess kurtosis m4 / m2² - 3 over the members.

        The central moments have divisor N, as in scipy's defaults. They need 4 members.

        Parameters
        ----------
        dim
            The member dimension. Detected if omitted.

        Returns
        -------
        `skewness` and `excess_kurtosis`, prefixed with `<variable>_` for a Dataset.
        """
        return self.diagnose(["skewness", "excess_kurtosis"], dim)

    def classify(self, dim: Hashable | None = None, *, alpha: float = 0.05) -> Data:
        """The kind of distribution that the members have at each point.

        The first that applies of: `at_bound`, a pile of equal members at an extreme; `no_test`;
        `gaussian`, rejected by neither K² nor the dip test (Hartigan and Hartigan, 1985);
        `outlier`, one member that fails Grubbs's test and takes the blame; `bimodal`, by the dip;
        then `flat`, `heavy_tailed` or `skewed`. Ties from packing are neither a bound nor a mode.

        Parameters
        ----------
        dim
            The member dimension; detected if omitted. At least 8 members are needed.
        alpha
            The level of each test: about this share of Gaussian points get another kind.

        Returns
        -------
        The input's type and names, as CF flags. `.ng.profile()` gives each kind's share.
        """
        return with_input_names(self.diagnose("kind", dim, alpha=alpha), self._data)

    def maxent(
        self, dim: Hashable | None = None, *, support: float = DEFAULT_SUPPORT
    ) -> xr.Dataset:
        """The maximum-entropy density with each point's four moments (Pires et al., 2010).

        With u = (x - mean) / std, the density of u on [-support, support] is
        exp(Σ multipliers[i] uⁱ - log_partition). `std` has divisor N. `maxent_pdf` evaluates the
        densities, and `maxent_distribution` gives one of them as a scipy distribution.

        Parameters
        ----------
        dim
            The member dimension. Detected if omitted.
        support
            The half-width of the density's range, in standard deviations; at most 200.

        Returns
        -------
        `mean`, `std`, `multipliers` (along `order`), `log_partition`, `entropy` (of u, in nats),
        `negentropy` (the Gaussian's entropy minus that) and `status`, prefixed with `<variable>_`
        for a Dataset.

        Notes
        -----
        Only the first two values of `status` have a density.

        - 0 `solved`: all four moments were matched to 1e-6.
        - 1 `support_dependent`: solved, but the density exceeds 1e-14 at an end of the support.
        - 2 `two_point`: η = k - s² + 2 is below 1e-9 (1 + s²)², so there are in effect two values.
        - 3 `impossible`: no distribution on the support has these moments, as when η < 0.
        - 4 `constant`, 5 `too_few` (also a NaN given to `fit_maxent`), 6 `not_converged`, 7
          `infinite`.

        The solver is a damped Newton iteration on the convex dual. It starts from a table of
        solutions over (s, η), and at each step places Gauss nodes where the density has its mass.
        """
        return diagnose_alone(self._data, "maxent", dim, support=support)

    def best_fit(
        self,
        dim: Hashable | None = None,
        *,
        upper_bound: FieldValue | Mapping[Hashable, FieldValue] | None = None,
        min_margin: float = DEFAULT_MIN_MARGIN,
    ) -> xr.Dataset:
        """Whether a Gaussian, a lognormal or a reverse lognormal fits the members best.

        Each family is a Gaussian in z = x, ln x or ln(upper_bound - x). With sigma the standard
        deviation of z (divisor N), its greatest log-likelihood is
        -N ln sigma + Σ ln|dz/dx| + const. A family is ruled out where a member lies outside its
        support. Where the winner's z fails K² or Anderson-Darling, at 1% in all, or members are
        piled at a bound, the flag is `none_fits`; the masks still name the best of the families.

        Parameters
        ----------
        dim
            The member dimension; detected if omitted. At least 8 members are needed.
        upper_bound
            A number or a field without members, such as saturation; for a Dataset also a dict
            by variable. Without it the reverse lognormal is not tried.
        min_margin
            The lead in log-likelihood over the runner-up below which a point is undecided.

        Returns
        -------
        `best_fit` and `fit_status` (CF flags), `fit_margin` (NaN without a runner-up), the
        boolean masks `lognormal` and `reverse_lognormal` for `ngdiag.assimilation`, and
        `<family>_mu` and `<family>_sigma` of z for each family tried.

        Notes
        -----
        `best_fit` is `undecided`, `gaussian`, `lognormal`, `reverse_lognormal`, `no_fit` or
        `none_fits`; for the last, ties from packing are spread out first. `fit_status` says why
        there is no fit (`constant`, `too_few`, `infinite`) or why a family was ruled out
        (`not_positive`, `reaches_bound`, or both). If only the Gaussian is left, it wins by
        default.
        """
        return diagnose_alone(
            self._data, "best_fit", dim, upper_bound=upper_bound, min_margin=min_margin
        )

    def impact(
        self,
        dim: Hashable | None = None,
        *,
        obs_error: FieldValue | Mapping[Any, FieldValue],
        alpha: float = 0.05,
        support: float = DEFAULT_SUPPORT,
        estimate: Literal["moments", "members"] = "moments",
    ) -> xr.Dataset:
        """The share of analysis error variance that a Bayesian update would save over the BLUE.

        At each point the truth has the members' maximum-entropy density, so that the background
        error, mean minus truth, has minus their skewness. It is observed directly, with a Gaussian
        error of standard deviation `obs_error`: a number, a field, or a mapping from the variables
        to diagnose to either.

        `msess` is 1 - E[posterior variance] (σ_b⁻² + σ_o⁻²) (Pires, Talagrand and Bocquet 2010,
        eq. 43), with σ_b the spread with divisor N. `msess_noise` is the value that as many
        Gaussian members exceed with probability `alpha`. `msess_status` is that of `maxent`, or
        `beyond_moments` where four moments do not describe the members, as with rain or three
        clusters. There, use `estimate="members"`: it takes the members themselves for the truth's
        distribution, less the gain that their sampling noise feigns, and needs 8 of them.

        Notes
        -----
        That gain is about S (1 + S)/2, with S the sum of the members' squared posterior weights.
        The status is `beyond_moments` where the two estimates differ by more than 0.1 and 1/√N, or
        members are piled at a bound. A two-point sample has no density and is NaN, as is a point
        whose `obs_error` is. For a skewed observation error, use `innovations.error_model`.

        `msess_noise` is interpolated in N and σ_o/σ_b from 2,000 seeded Gaussian ensembles, so at
        `alpha=0.05` its true rate is within about 0.01. It holds point by point. For the members'
        estimate, ensembles of over 512 get the level of 512, which errs on the high side.

        The quadrature is coarser than that of `innovations.impact`. In 2,000 random cases, with
        abs(s) up to 9, k - s² + 2 from 1e-4 to 50 and σ_o/σ_b from 0.001 to 100, they differed by
        1e-7 in the median and 2e-4 at most. With `support=5` the 99th percentile was 2e-4, and the
        largest 0.013, with much mass at the ends and σ_o/σ_b below 0.05.
        """
        options = {"alpha": alpha, "support": support, "estimate": estimate}
        return diagnose_alone(self._data, "impact", dim, obs_error=obs_error, **options)

    def diagnose(
        self, statistics: str | Iterable[str], dim: Hashable | None = None, **options: Any
    ) -> xr.Dataset:
        """Several statistics from one read of the data.

        Parameters
        ----------
        statistics
            Names such as `k2`, `p_value`, `skewness` or `maxent`. The manual lists them all.
        dim
            The member dimension. Detected if omitted.
        **options
            Those of the statistics, such as `support` for `maxent`.

        Returns
        -------
        Variables named `<statistic>` for a DataArray and `<variable>_<statistic>` for a Dataset.
        """
        return diagnose(self._data, look_up(statistics), dim, **options)
