import fs from 'node:fs'
import { importTool } from './npm-tools.js'
import { TOOL_PATH } from './tools.js'

/**
 * Headless Chromium. `open(url)` gives a page whose `problems` gathers errors and outside requests.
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

  return async function open(url, options) {
    const page = await browser.newPage({ viewport: { width: 1280, height: 900 }, ...options })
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
    /** Set SCREENSHOTS to a folder to keep these. */
    page.keep = async (name, more) => {
      const dir = process.env.SCREENSHOTS
      if (dir) await page.screenshot({ path: `${dir}/${name}.png`, fullPage: true, ...more })
    }
    await page.goto(url)
    return page
  }
}
