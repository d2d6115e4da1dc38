# Uses the server at HOST PORT as an application would, through Dalli.

require 'dalli'

def check(expected, actual)
  raise "expected #{expected.inspect[0, 200]}, got #{actual.inspect[0, 200]}" unless expected == actual
end

host, port, protocol = ARGV
client = Dalli::Client.new("#{host}:#{port}", protocol: protocol.to_sym, socket_timeout: 60,
                                              compress: false, value_max_bytes: 2 << 20)
check ['1.6.45'], client.version.values

client.set('profile', { name: 'Ada' })
check false, !!client.add('profile', 'ignored')
client.replace('absent', 'ignored')
check nil, client.get('absent')
check({ name: 'Ada' }, client.get('profile'))

# The meta protocol carries this key in base64.
client.set('clé with spaces', 1)
check 1, client.get('clé with spaces')

rows = (0...500).to_h { |n| ["row:#{n}", n] }
client.multi { rows.each { |key, value| client.set(key, value) } }
check rows, client.get_multi(*rows.keys, 'absent')

check nil, client.incr('visits')
check 9, client.incr('visits', 1, 0, 9)
check 10, client.incr('visits')
check 0, client.decr('visits', 11)

client.set('log', 'b', 0, raw: true)
client.append('log', 'c')
client.prepend('log', 'a')
value, token = client.get_cas('log')
check 'abc', value
check true, !!client.set_cas('log', 'first', token)
check false, !!client.set_cas('log', 'second', token)
client.cas('log') { |old| old.upcase }
check 'FIRST', client.gat('log', 100)

chunk = (0..255).map(&:chr).join * 4096
check chunk, client.fetch('chunk') { chunk }
check true, client.touch('chunk', 100)
check chunk, client.get('chunk')
client.delete('chunk')
check nil, client.get('chunk')

check '1.6.45', client.stats.values.first['version']
client.flush
check nil, client.get('profile')
puts 'passed'
