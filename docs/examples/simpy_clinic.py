"""A SimPy clinic: which station is worth speeding up, and how is it staffed at least cost?"""

import numpy as np
import pandas as pd
import simpy

from pcgrad import PCSPSA, PCGradientEstimator

STAFF = (1, 2, 1)
MEAN_MINUTES = pd.Series({"reception": 4.0, "doctor": 15.0, "pharmacy": 5.0})
PATIENTS, MINUTES_BETWEEN_PATIENTS = 20, 9.0
# What a doctor costs, and a pharmacy that takes one minute a patient.
DOCTOR_COST, PHARMACY_COST, MOST_WAIT = 100.0, 300.0, 6.0


def morning(mean_minutes, staff, rng):
    """Simulate one morning, and return three figures in minutes."""
    # Drawing everything first gives each patient the same luck on both sides of a pair.
    arrivals = rng.exponential(MINUTES_BETWEEN_PATIENTS, PATIENTS).cumsum()
    needs = mean_minutes * rng.exponential(size=(PATIENTS, len(staff)))
    env = simpy.Environment()
    stations = [simpy.Resource(env, capacity) for capacity in staff]

    def patient(arrival, minutes):
        yield env.timeout(arrival)
        for station, duration in zip(stations, minutes, strict=True):
            with station.request() as turn:
                yield turn
                yield env.timeout(duration)
        return env.now - arrival

    visits = [env.process(patient(*plan)) for plan in zip(arrivals, needs, strict=True)]
    env.run()
    visit = np.mean([visit.value for visit in visits])
    return {"visit": visit, "wait": visit - needs.sum(axis=1).mean(), "closing": env.now}


estimator = PCGradientEstimator(
    morning, args=(STAFF,), budget=1200, bounds=(0, None), crn=True, random_state=0
)
result = estimator.fit(MEAN_MINUTES).estimate()
print(result)
print("Visit less wait, exactly 1:", (result.gradient[0] - result.gradient[1]).round(2))


def cost_and_wait(x, rng):
    doctors, pharmacy_minutes = x
    minutes = np.array([*MEAN_MINUTES[:2], pharmacy_minutes])
    wait = morning(minutes, (1, int(doctors), 1), rng)["wait"]
    return DOCTOR_COST * doctors + PHARMACY_COST / pharmacy_minutes, wait


best = PCSPSA(
    cost_and_wait,
    [5, 2.0],
    bounds=[(1, 8), (1, 8)],
    integrality=[True, False],
    output_bounds=[(None, MOST_WAIT)],
    maxfev=1500,
    random_state=0,
)
waits = [cost_and_wait(best.x, rng)[1] for rng in np.random.default_rng(1).spawn(500)]
checked_wait, checked_error = np.mean(waits), np.std(waits) / np.sqrt(len(waits))
print(f"{best.x[0]:.0f} doctors and {best.x[1]:.1f} minutes at the pharmacy cost {best.fun:.0f}.")
print(f"The mean wait is {checked_wait:.1f} ± {checked_error:.1f}, and may be {MOST_WAIT}.")
