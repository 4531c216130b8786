"""`opentelemetry-instrument` hides this file with its own. There, our entry point runs."""

import quick_start

quick_start.apply()
