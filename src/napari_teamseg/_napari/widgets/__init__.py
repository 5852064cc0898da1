"""The docks. They gather options, start a job and show its result; none holds algorithm code."""
