source: siena
dataset: siena
notch: 50
# The EEG channels of the seizure lists. The files hold others, such as ECG named 1 and 2.
channels: [Fp1, F3, C3, P3, O1, F7, T3, T5, Fc1, Fc5, Cp1, Cp5, F9, Fz, Cz, Pz,
           Fp2, F4, C4, P4, O2, F8, T4, T6, Fc2, Fc6, Cp2, Cp6, F10]
keep: saturated  # seizures often clip the signal
