"""The distances by which the step test judges an output's movement.

An output's band is the range that the user asked the test to cover. The test scales each output so
that its band runs from 0 to 1, and all these distances are fractions of that. They are rules of
thumb, and are listed in increasing order.
"""

# This is the smallest move that counts as a response. A forecast that comes this near to an edge
# calls for a new plan.
MIN_RESPONSE = 0.02
# No move aims nearer to an edge than this.
EDGE_CLEARANCE = 0.04
# An output within this distance of a target, a forecast or an earlier level counts as being there.
LEVEL_TOLERANCE = 0.05
# So large a move is unmistakable: it ends a probe, and a sound sensor must show it.
CLEAR_RESPONSE = 0.12
# A model says little about the plant until it has seen a move of this size. An output that is this
# far outside its band has run away.
LARGE_RESPONSE = 0.2
# Neither one sample's change nor a validated model's error on known inputs is this large, unless a
# sensor or an actuator has failed.
IMPLAUSIBLE_CHANGE = 0.3
