"""Which station of a clinic is worth speeding up? Sensitivities of a SimPy model."""

import numpy as np
import simpy

from pcgrad import PCGradientEstimator

STATIONS = ("reception", "doctor", "pharmacy")
STAFF = (1, 2, 1)
MEAN_MINUTES = np.array([4.0, 15.0, 5.0])
PATIENTS, MINUTES_BETWEEN_PATIENTS = 20, 9.0


def mean_visit(mean_minutes, rng):
    """Simulate one morning, and return the patients' mean time in the clinic."""
    # Drawing everything first gives each patient the same luck on both sides of a pair.
    arrivals = rng.exponential(MINUTES_BETWEEN_PATIENTS, PATIENTS).cumsum()
    needs = mean_minutes * rng.exponential(size=(PATIENTS, len(STATIONS)))
    env = simpy.Environment()
    stations = [simpy.Resource(env, capacity) for capacity in STAFF]

    def patient(arrival, minutes):
        yield env.timeout(arrival)
        for station, duration in zip(stations, minutes, strict=True):
            with station.request() as turn:
                yield turn
                yield env.timeout(duration)
        return env.now - arrival

    visits = [env.process(patient(*plan)) for plan in zip(arrivals, needs, strict=True)]
    env.run()
    return np.mean([visit.value for visit in visits])


estimator = PCGradientEstimator(mean_visit, budget=1200, bounds=(0, None), crn=True, random_state=0)
result = estimator.fit(MEAN_MINUTES).estimate()
print("Minutes of visit saved per minute of service saved:")
for name, value, low, high in zip(
    STATIONS, result.gradient, *result.confidence_interval(), strict=True
):
    print(f"  {name:10} {value:.2f}  [{low:.2f}, {high:.2f}]")
