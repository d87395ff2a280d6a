"""Copy the user's classes and objects for the sandbox.

In a copy, methods, ``super()`` and class attributes all resolve to their sandbox versions.
"""

import abc
import types
from collections.abc import Callable
from typing import Any

# The attributes that are needed to create the copy of a class, and those that Python recreates.
_CREATION_ATTRIBUTES = ("__module__", "__qualname__", "__slots__", "__orig_bases__")
_RECREATED_ATTRIBUTES = ("__dict__", "__weakref__", "_abc_impl", "__abstractmethods__")


def can_be_copied(kind: type) -> bool:
    return type(kind) in (type, abc.ABCMeta) and not issubclass(kind, BaseException)


class Classes:
    def __init__(self, translate: Callable[[Any], Any]) -> None:
        self._translate = translate
        #: For each copied object, the attributes that have not yet been read and translated.
        self._unread: dict[int, dict[str, Any]] = {}

    def empty_copy(self, original: type) -> type:
        bases = tuple(self._translate(base) for base in original.__bases__)
        namespace = {
            name: vars(original)[name] for name in _CREATION_ATTRIBUTES if name in vars(original)
        }
        return type(original)(original.__name__, bases, namespace)

    def fill(self, copied: type, original: type, keep: Callable[[Any], bool]) -> None:
        """Copy a class's members. `keep` marks library members, such as a named tuple's methods."""
        for name, member in vars(original).items():
            is_new = name in _CREATION_ATTRIBUTES + _RECREATED_ATTRIBUTES or isinstance(
                member, types.MemberDescriptorType
            )
            if not is_new:
                is_generated = name == "__new__" and "_fields" in vars(original)
                setattr(copied, name, member if is_generated else self._member(member, keep))
        copied.__getattribute__ = self._translating(copied.__getattribute__)  # type: ignore[method-assign,assignment]

    def with_attributes(self, copied: Any, original: Any) -> Any:
        """Copy an object's attributes. They may refer to many objects, so translate them lazily."""
        if hasattr(copied, "__dict__"):
            vars(copied).update(vars(original))
            self._unread[id(copied)] = dict(vars(original))
        for kind in type(original).__mro__:
            for name, member in vars(kind).items():
                if isinstance(member, types.MemberDescriptorType) and hasattr(original, name):
                    object.__setattr__(copied, name, self._translate(getattr(original, name)))
        return copied

    def _member(self, member: Any, keep: Callable[[Any], bool]) -> Any:
        if isinstance(member, staticmethod | classmethod):
            return (
                member if keep(member.__func__) else type(member)(self._translate(member.__func__))
            )
        if isinstance(member, property):
            return property(*map(self._translate, (member.fget, member.fset, member.fdel)))
        is_descriptor = hasattr(type(member), "__get__")
        return member if is_descriptor and keep(member) else self._translate(member)

    def _translating(self, look_up: Callable[..., Any]) -> Callable[[Any, str], Any]:
        def get(instance: Any, name: str) -> Any:
            unread = self._unread.get(id(instance), {})
            for key in list(unread) if name == "__dict__" else [name] * (name in unread):
                attributes, value = object.__getattribute__(instance, "__dict__"), unread.pop(key)
                if attributes.get(key) is value:
                    attributes[key] = self._translate(value)
            return look_up(instance, name)

        return get
