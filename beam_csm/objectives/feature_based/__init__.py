"""Feature-based: a set is worth a concave function of its total of each feature."""

from beam_csm.objectives.feature_based.compiled import CompiledFeatureBased
from beam_csm.objectives.feature_based.objective import FeatureBased
from beam_csm.objectives.feature_based.weighted import feature_layers
from beam_csm.objectives.forms import FORMS, Forms, from_attributes

# With more members, the plain evaluation wins by ruling out most swaps before it works them out.
FORMS[FeatureBased] = Forms(
    from_attributes(CompiledFeatureBased), feature_layers, has_parts=True, most_compiled_members=100
)
