// Requests to the controller's API.

const REQUEST_TIMEOUT_MS = 10000;

export class ApiError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

// 16 decimal digits would be parsed as Open vSwitch's hex form.
export const formatSwitchId = (id) => `0x${BigInt(id).toString(16)}`;

export async function fetchDocument(path, query = {}) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(`api/v1/${path}?${new URLSearchParams(query)}`, {
    headers: token ? { Authorization: `Bearer ${token}` } : {},
    signal: AbortSignal.timeout(REQUEST_TIMEOUT_MS),
  });
  if (!response.ok) {
    const body = await response.json().catch(() => ({}));
    throw new ApiError(response.status, body.error ?? `status ${response.status}`);
  }
  // A datapath id has 64 bits, which a JavaScript number cannot hold.
  const text = (await response.text()).replace(
    /"(?:[^"\\]|\\.)*"|[-+.\deE]+/g, (word) => (/^\d{16,}$/.test(word) ? `"${word}"` : word));
  return JSON.parse(text);
}

// Returns `{error}` if the API rejects the request, so that the rest of the page still updates.
export async function fetchOptionalDocument(path, query) {
  try {
    return await fetchDocument(path, query);
  } catch (error) {
    if (error instanceof ApiError && error.status !== 401) return { error: error.message };
    throw error;
  }
}
