"""`opentelemetry-instrument` hides this file with its own. There, our entry point runs."""

import quick_start
import stand_in

quick_start.apply()
stand_in.hand_over()
