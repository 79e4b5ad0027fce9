"""Powers and subcarrier sets for sending data and reconciliation side by side.

After M. Mitev, A. Chorti, M. Reed and L. Musavian, "Authenticated Secret Key Generation in Delay Constrained
Wireless Systems". Gains are |h|^2 over the noise, rates are bits a symbol, and the last axis is the subcarrier.

>>> frame = schedule_frame([2.0, 1.0, 0.5, 0.01], Setting(subcarriers=4, snr_db=10, kappa=2, beta=0.1))
>>> frame.data.tolist()
[True, True, False, False]
"""

from sdrskg.schedule.average import Efficiency, FrameSchedule, efficiency, schedule_frame
from sdrskg.schedule.delay import EffectiveRates, effective_rates
from sdrskg.schedule.policy import DelayPolicy, delay_outage, theta_for_deadline
from sdrskg.schedule.power import water_fill
from sdrskg.schedule.queue import QueueResult, simulate_queue
from sdrskg.schedule.setting import Setting
from sdrskg.schedule.subset import greedy, knapsack

__all__ = [
    "DelayPolicy",
    "EffectiveRates",
    "Efficiency",
    "FrameSchedule",
    "QueueResult",
    "Setting",
    "delay_outage",
    "effective_rates",
    "efficiency",
    "greedy",
    "knapsack",
    "schedule_frame",
    "simulate_queue",
    "theta_for_deadline",
    "water_fill",
]
