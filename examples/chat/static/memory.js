// What this tab keeps while it is away at the provider: the transcript, and the waiting message.

export function recall(name) {
  try {
    return JSON.parse(sessionStorage.getItem(`chat.${name}`));
  } catch {
    return null;
  }
}

// False when the browser's storage is turned off or full.
export function keep(name, value) {
  try {
    sessionStorage.removeItem(`chat.${name}`);
    if (value !== null) sessionStorage.setItem(`chat.${name}`, JSON.stringify(value));
    return true;
  } catch {
    return false;
  }
}

export function take(name) {
  const value = recall(name);
  keep(name, null);
  return value;
}
