"""Records as a batch computer sends them, laid out by the specification's scripts."""

HEAD = "12345678\r0345\r08.00\rABCD1234\r01.50\r14:05:23\rDay shift     \r"
BRIEF = "T010\r" + HEAD
DELIVERY = (
    "T020\rSand #1 \r00055000\rlbs \rNorth Quarry        \rD-4711  \r"
    "1:27PM 12Dec99  \rZQ4385  \rQuarry Haulage      \r"
)
STOCK = "T012SAND    \r-0002345.6\r00000157.3\r00007890.1\rtons\r00000123.4\rX\r"
NO_STOCK = "T012GOLD    \r**********\r**********\r**********\r????\r**********\rX\r"


def extended(full_width=False):
    """An unused slot has only its CRs, or with `full_width` spaces too."""
    aggregate = "        \r      \r      \r    \r    \r" if full_width else "\r" * 5
    other = "        \r      \r      \r    \r" if full_width else "\r" * 4
    return (
        f"T014\r{HEAD}1.23\r21\r100\r"
        "Sand    \r012345\r012345\rlbs \r15.0\r"
        f"3/4 Rock\r018456\r018460\rlbs \r 3.0\r{aggregate * 3}"
        "Type I  \r004912\r004910\rlbs \r"
        f"Flyash  \r001104\r001150\rlbs \r{other}"
        f"Calcium \r001234\r001230\rozs \r{other * 5}"
        f"Water   \r000270\r000269\rgals\r{other}"
        "Day shift, second truck         \r0014\rgals\rN\r"
    )
