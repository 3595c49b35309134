"""Find the ground state of an Ising pair with Qiskit's VQE, from a finite number of shots."""

import numpy as np
from qiskit.circuit.library import real_amplitudes
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_algorithms import VQE

from pcgrad import PCSPSA

SHOTS = 400
hamiltonian = SparsePauliOp(["ZZ", "XI", "IX"], [-1.0, -0.7, -0.7])
ansatz = real_amplitudes(2, reps=1)

# This adds the sampling noise of that many shots. An integer seed would repeat it at every call.
estimator = StatevectorEstimator(default_precision=SHOTS**-0.5, seed=np.random.default_rng(0))
optimizer = PCSPSA(maxfev=600, random_state=0)
vqe = VQE(estimator, ansatz, optimizer, initial_point=np.full(ansatz.num_parameters, 0.1))
result = vqe.compute_minimum_eigenvalue(hamiltonian)

state = Statevector(ansatz.assign_parameters(result.optimal_point))
print(f"Measured energy: {result.eigenvalue:.3f}, after {result.cost_function_evals} evaluations")
print(f"True energy of that state: {state.expectation_value(hamiltonian).real:.3f}")
print(f"Ground state: {np.linalg.eigvalsh(hamiltonian.to_matrix())[0]:.3f}")
