<?php
// Uses the server at HOST PORT as an application would, through php-memcached in text or binary.

function check(mixed $expected, mixed $actual): void
{
    if ($expected !== $actual) {
        $shown = fn ($value) => substr(var_export($value, true), 0, 200);
        throw new Exception("expected {$shown($expected)}, got {$shown($actual)}");
    }
}

[, $host, $port, $protocol] = $argv;
$binary = $protocol === 'binary';
$client = new Memcached();
$client->setOptions([
    Memcached::OPT_BINARY_PROTOCOL => $binary,
    Memcached::OPT_COMPRESSION => false,
    Memcached::OPT_TCP_NODELAY => true,
    Memcached::OPT_POLL_TIMEOUT => 60000,
]);
$client->addServer($host, (int) $port);
check(['1.6.45'], array_values($client->getVersion()));

$rows = ['row:1' => 9, 'row:2' => ['name' => 'Ada'], 'row:3' => 1.5];
check(true, $client->setMulti($rows));
if (!$binary) {
    // libmemcached lists keys only over the text protocol.
    $keys = $client->getAllKeys();
    sort($keys);
    // A member of a cluster lists what it holds itself, which is nothing if it only forwards.
    $forwards = array_values($client->getStats())[0]['total_items'] === 0;
    check($forwards ? [] : array_keys($rows), $keys);
}
check($rows, $client->getMulti([...array_keys($rows), 'absent']));
check(false, $client->add('row:1', 'ignored'));
check(false, $client->replace('absent', 'ignored'));
check(10, $client->increment('row:1'));
check(0, $client->decrement('row:1', 11));

check(true, $client->set('log', 'b'));
check(true, $client->append('log', 'c'));
check(true, $client->prepend('log', 'a'));
['value' => $value, 'cas' => $token] = $client->get('log', null, Memcached::GET_EXTENDED);
check('abc', $value);
check(true, $client->cas($token, 'log', 'first'));
check(false, $client->cas($token, 'log', 'second'));
check(Memcached::RES_DATA_EXISTS, $client->getResultCode());

$chunk = random_bytes(1 << 20);
check(true, $client->set('chunk', $chunk));
check(true, $client->touch('chunk', 100));
check($chunk, $client->get('chunk'));
check(true, $client->delete('chunk'));
check(false, $client->get('chunk'));

// Opening a session takes a lock with `add`, which closing it must release.
ini_set('session.save_handler', 'memcached');
ini_set('session.save_path', "$host:$port");
ini_set('memcached.sess_binary_protocol', $binary ? '1' : '0');
session_id('visitor');
check(true, session_start());
$_SESSION['basket'] = ['tea'];
check(true, session_write_close());
$_SESSION = [];
check(true, session_start());
check(['basket' => ['tea']], $_SESSION);
check(true, session_destroy());

check('1.6.45', array_values($client->getStats())[0]['version']);
check(true, $client->flush());
check(false, $client->get('log'));
echo "passed\n";
