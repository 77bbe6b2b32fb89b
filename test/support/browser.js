import fs from 'node:fs'
import { importTool } from './npm-tools.js'
import { TOOL_PATH } from './tools.js'

/**
 * Headless Chromium. `open(t, url)` gives a page whose `problems` gathers errors, breaches of
 * the content security policy and outside requests. With a `token`, it signs in.
 */
export async function startBrowser(t) {
  const { chromium } = await importTool('playwright-core')
  const { default: axe } = await importTool('axe-core')
  const executablePath = TOOL_PATH.split(':')
    .map((dir) => `${dir}/chromium`)
    .find(fs.existsSync)
  const browser = await chromium.launch({
    executablePath,
    args: ['--disable-gpu', '--disable-quic'],
  })
  t.teardown(() => browser.close())

  return async function open(t, url, { token, ...options } = {}) {
    const page = await browser.newPage({ viewport: { width: 1280, height: 900 }, ...options })
    t.teardown(() => page.close())
    page.setDefaultTimeout(20_000)
    page.problems = []
    page.on('pageerror', (error) => page.problems.push(error.message))
    page.on(
      'console',
      (line) => /status of 40[134]|^\[DOM\]/.test(line.text()) || page.problems.push(line.text()),
    )
    page.on('request', (request) => {
      if (new URL(request.url()).origin !== new URL(url).origin) page.problems.push(request.url())
    })
    page.words = async (selector) => (await page.innerText(selector)).replace(/\s+/g, ' ').trim()
    page.barriers = async () => {
      await page.evaluate(axe.source)
      const { violations } = await page.evaluate(() => window.axe.run({ preload: false }))
      return violations.map(({ id, nodes }) => `${id}: ${nodes.map(({ target }) => target)}`)
    }
    page.says = (selector, text) => page.locator(selector).filter({ hasText: text }).waitFor()
    page.signIn = async (token) => {
      await page.waitForSelector('#token:focus')
      await page.keyboard.type(token)
      await page.keyboard.press('Enter')
    }
    /** The page asks again at once, as when its tab comes back into view. */
    page.askAgain = () => page.evaluate(() => document.dispatchEvent(new Event('visibilitychange')))
    /** What axe finds in either scheme, on a desk and on a phone, and whether the page is too wide. */
    page.flaws = async (name) => {
      const found = []
      for (const [colorScheme, width] of [
        ['dark', 360],
        ['light', 1280],
      ]) {
        await page.emulateMedia({ colorScheme })
        await page.setViewportSize({ width, height: 900 })
        found.push(...(await page.barriers()))
        const used = await page.evaluate(() => document.documentElement.scrollWidth)
        if (used > width) found.push(`it is ${used} pixels wide, in ${width}`)
        await page.keep(`${name}-${colorScheme}-${width}`)
      }
      return found
    }
    /** Set SCREENSHOTS to a folder to keep these. */
    page.keep = async (name, more) => {
      const dir = process.env.SCREENSHOTS
      if (dir) await page.screenshot({ path: `${dir}/${name}.png`, fullPage: true, ...more })
    }
    await page.goto(url)
    if (token) await page.signIn(token)
    return page
  }
}
