"""The errors that users can mend."""


class InputError(ValueError):
    """A number, a file or an option is wrong. The message is one line that names the value and the cause.

    Example:
        >>> try:
        ...     cbm.Policy(tau=0, d_pm=16, m=5)
        ... except cbm.InputError as error:
        ...     print(error)
        tau must be a finite number above 0, not 0
    """


class LimitError(InputError):
    """The input is meaningful, but lies past what can be computed to the stated accuracy.

    Example:
        >>> try:
        ...     cbm.cost_rate(cbm.example("blade").problem, cbm.Policy(tau=1e-9, d_pm=16, m=5))
        ... except cbm.LimitError as error:
        ...     print("the limit is" in str(error))
        True
    """
