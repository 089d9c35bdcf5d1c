"""Arguments that earlier releases knew by another name."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])


def also_called_v(method: Method) -> Method:
    """Let the initial point, which follows `links`, be passed as `v=`. A new stage does not need this."""

    @wraps(method)
    def renamed(self: Any, links: Any, *others: Any, **keywords: Any) -> Any:
        return method(self, links, *([keywords.pop("v")] if "v" in keywords else []), *others, **keywords)

    return cast(Method, renamed)
