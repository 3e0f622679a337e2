"""The CSV file of a simulated run."""

from typing import TextIO

from .simulation import Rows

HEADER = "time_s,field_nt,sigma_nt,valid,state,pwm_hz,duty,pump_v,true_field_nt,true_pumped_rate\n"


class SimulationCsv:
    """Write rows as they come, so that memory does not grow with the run."""

    def __init__(self, file: TextIO) -> None:
        self._file = file
        file.write(HEADER)

    def __call__(self, rows: Rows) -> None:
        truth = rows.truth
        drives = zip(truth.pwm_hz.tolist(), truth.duty.tolist(), truth.pump_v.tolist(), strict=True)
        columns = rows.time_s, rows.field_nt, rows.sigma_nt, truth.field_nt, truth.pumped_rate
        lines, last, drive_text = [], None, ""
        for state, drive, time_s, field_nt, sigma_nt, true_nt, pumped_rate in zip(
            rows.states, drives, *(column.tolist() for column in columns), strict=True
        ):
            if drive != last:
                last, drive_text = drive, "{:.4f},{:.6g},{!r}".format(*drive)
            reading = f"{field_nt:.6f},{sigma_nt:.4g},1" if field_nt == field_nt else ",,0"
            lines.append(
                f"{time_s:.6f},{reading},{state!s},{drive_text},{true_nt:.6f},{pumped_rate:.1f}\n"
            )
        self._file.writelines(lines)
