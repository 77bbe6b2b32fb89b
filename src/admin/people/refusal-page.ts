export const REFUSAL_POLICY =
  "default-src 'none'; style-src 'self'; img-src 'self'; frame-ancestors 'none'"

/** What a browser shows when a sign-in fails. It stands one level below the dashboard's parent. */
export function refusalPage(cause: string): [contentType: string, body: string] {
  const text = cause.replace(/[&<>"']/g, (sign) => `&#${sign.charCodeAt(0)};`)
  const page = `<!doctype html>
<html lang="en">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="referrer" content="no-referrer">
<title>Not signed in · aria-cache</title>
<link rel="icon" href="../ui/icon.svg">
<link rel="stylesheet" href="../ui/app.css">
<main><div class="card narrow">
<h1>You are not signed in</h1>
<p class="alert" role="alert">The sign-in has failed: ${text}.</p>
<p><a href="../ui/">Back to the dashboard</a></p>
</div></main>
</html>`
  return ['text/html; charset=utf-8', page]
}
