import { render } from 'preact'
import { Navigation } from './navigation/place.js'
import { Troubles } from './server/troubles.js'
import { SessionKeeper } from './session/session-keeper.js'
import { Shell } from './shell/shell.js'

render(
  <Navigation>
    <Troubles>
      <SessionKeeper>
        <Shell />
      </SessionKeeper>
    </Troubles>
  </Navigation>,
  document.getElementById('app') as HTMLElement,
)
