"""What can be wrong with a reading."""

from enum import IntEnum


class Fault(IntEnum):
    """Arrays of these have zero where a reading is sound."""

    SPIKE = 1  # or an error code
    FROZEN = 2
    HELD = 3  # from one measurement to the next
    INTERPOLATED = 4
    STRAIGHT = 5  # one stretch, as where an outage was bridged
    AT_A_STOP = 6  # the sensor's or the plant's, which the readings cannot tell
