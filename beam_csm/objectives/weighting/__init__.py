"""Relevance and decay, as one objective around any other.

Read the members from the heaviest down, and count each for its weight times what it adds:

    F(S) = Σ_i w(x_i) · f(x_i | x_1 … x_{i−1}) = ∫ f({x ∈ S : w(x) ≥ θ}) dθ

Every integrand is monotone and submodular, so F is. Between two members' weights the integrand
does not change: those stretches are the *layers*, and layer j has the j heaviest members.
"""

from beam_csm.objectives.forms import FORMS, Forms
from beam_csm.objectives.weighting.compiled import CompiledWeighted
from beam_csm.objectives.weighting.decay import Decay
from beam_csm.objectives.weighting.objective import Weighted, weighted

__all__ = ["Decay", "weighted"]

FORMS[Weighted] = Forms(CompiledWeighted.of)
