"""What does Rayleigh fading cost under each kind of power control?"""

from common import Experiment

if __name__ == "__main__":
    experiment = Experiment(__file__, __doc__)
    for control in ("full", "truncated", "weakest"):
        title = f"Rayleigh fading, {control} inversion"
        results = experiment.compare(control, channel={"power_control": control}, title=title)
        spent = max(row["transmit_power"] for row in results.rows)
        print(f"Largest transmit power of a client in a round: {spent:.2f}")
